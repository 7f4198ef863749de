"""Made-up services whose truth is known, played against the real guards and engine.

Counts go straight to the guards, and the percentage feeds back into the traffic. Users and their requests are
the decision benchmark's. world.py draws a service, play.py runs a rollout on it, and rules.py judges the run.
"""
