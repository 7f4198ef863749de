# The standard ramp, but a step ends as soon as its traffic has ruled out the guards' limits.
# A busy service reaches 95% in hours. A short step may miss the daily peak, so the last hold stays whole.
extends: standard.yaml
preset: adaptive        # the standard steps, with min_hold: 15m on each but the last
