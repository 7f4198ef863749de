# The standard ramp on a flag in PostHog. The operator's settings say which project:
#
#   [stores.posthog]
#   type = "posthog"
#   project = 12345
#   # and a personal API key in ROLLOUT_STORES__POSTHOG__TOKEN
#
# In PostHog, give the boolean flag checkout-v2 one release condition at 0%, and enable it.
extends: own-metrics.yaml
store: posthog

# To ramp a condition that has filters, give its description or number:
# group: Pro accounts
