# The standard steps with holds of seconds, and limits to suit a few seconds of traffic.
flag: checkout-v2
steps:
  - {percent: 1, hold: 4s}
  - {percent: 5, hold: 4s}
  - {percent: 25, hold: 6s}
  - {percent: 50, hold: 4s}
  - {percent: 100, hold: 4s}
check_every: 1s
min_requests: 20
cohorts:
  canary: checkout_v2="on"
  control: checkout_v2="off"
guards:
  - name: errors
    type: error_rate
    requests: http_requests_total{job="checkout"}
    errors: http_requests_total{job="checkout",code=~"5.."}
    max: 5%
  - name: p95
    type: latency
    histogram: http_request_duration_seconds{job="checkout"}
    max: 500ms
