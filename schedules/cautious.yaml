# For a change that touches money: smaller steps, approvals, and steps up in office hours only.
extends: standard.yaml

steps:
  - {percent: 0.1, hold: 4h}
  - {percent: 1, hold: 12h}
  - {percent: 5, hold: 1d}
  - {percent: 25, hold: 2d, approval: true}   # waits for `rollout approve checkout-v2`
  - {percent: 50, hold: 2d}
  - {percent: 100, hold: 2w, approval: true}

min_requests: 1000
on_no_data: rollback    # after stall_after without usable metrics
advance_during: {days: [mon, tue, wed, thu], hours: "09:00-16:00", timezone: Europe/Berlin}

# Added to the guards of standard.yaml. A guard with the same name would replace the one there.
guards:
  - name: backlog
    type: query
    query: max(queue_depth{job="checkout"})
    max: 1000
    for: 2m
    on_breach: pause
