# The standard ramp on a flag in Flagsmith. The operator's settings say which environment:
#
#   [stores.flagsmith]
#   type = "flagsmith"
#   environment = "the environment's client-side key"
#   # and an organisation's API key in ROLLOUT_STORES__FLAGSMITH__TOKEN
#
# In Flagsmith, leave checkout-v2 disabled. Make a new segment with a % Split of 0, and enable the flag
# in an override for that segment, in this environment only.
extends: own-metrics.yaml
store: flagsmith

# If several overrides have a split, give the name or id of one segment:
# group: pro_accounts
