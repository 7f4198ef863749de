"""The statistics of the guards that count requests. They know bad requests, not errors or latency.

docs/guards.md gives the method on one page. Start with evidence.py, then conclusion.py.
"""
