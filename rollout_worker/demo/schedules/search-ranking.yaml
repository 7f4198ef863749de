# The same ramp for a feature that works until a quarter of the users have it.
extends: checkout-v2.yaml
flag: search-ranking
cohorts:
  canary: search_ranking="on"
  control: search_ranking="off"
guards:
  - name: errors
    type: error_rate
    requests: http_requests_total{job="search"}
    errors: http_requests_total{job="search",code=~"5.."}
    max: 5%
  - name: p95
    type: latency
    histogram: http_request_duration_seconds{job="search"}
    max: 500ms
