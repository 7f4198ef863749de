# For a service whose metrics do not say who has the feature. The guards read the whole service, so a fault
# at 5% is diluted twentyfold: start higher than usual, and set the limits close to normal.
flag: search-ranking

steps:
  - {percent: 5, hold: 1h}
  - {percent: 25, hold: 4h}
  - {percent: 50, hold: 12h}
  - {percent: 100, hold: 2d}

guards:
  - name: errors
    type: error_rate
    requests: http_requests_total{job="search"}
    errors: http_requests_total{job="search",code=~"5.."}
    max: 0.5%
  - name: p95
    type: latency
    histogram: http_request_duration_seconds{job="search"}
    max: 250ms
