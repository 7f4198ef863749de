# The standard ramp: about nine days, of which the last seven are at 100% and still guarded.
# Try it on your own metrics first: rollout check schedules/standard.yaml
flag: checkout-v2

# The same as `preset: standard`.
steps:
  - {percent: 1, hold: 1h}
  - {percent: 5, hold: 4h}
  - {percent: 25, hold: 12h}
  - {percent: 50, hold: 1d}
  - {percent: 100, hold: 7d}

# The label that tells users with the feature from users without it. It is added to every selector below.
cohorts:
  canary: checkout_v2="on"
  control: checkout_v2="off"

guards:
  - name: errors
    type: error_rate
    requests: http_requests_total{job="checkout"}
    errors: http_requests_total{job="checkout",code=~"5.."}
    max: 1%
    max_increase: 50%   # over control: 0.2% there allows 0.3% here
  - name: p95
    type: latency
    histogram: http_request_duration_seconds{job="checkout"}
    quantile: 0.95
    max: 500ms          # best on a bucket's bound
    max_increase: 20%
