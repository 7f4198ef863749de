# The standard ramp on a feature in GrowthBook. The operator's settings say which environment:
#
#   [stores.growthbook]
#   type = "growthbook"
#   environment = "production"
#   # and a secret key in ROLLOUT_STORES__GROWTHBOOK__TOKEN
#
# In GrowthBook, give checkout-v2 the default false and a rollout rule that serves true to 0%, in that
# environment only. Switch the environment on.
extends: own-metrics.yaml
store: growthbook

# If there are several rollout rules, give the description or id of one:
# group: Pro accounts
