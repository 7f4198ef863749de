"""Every tuned number of the method, with its reason.

Evidence is in nats, the natural logarithm of a likelihood ratio. Chance gives x nats less than once in e**x.
"""

#: The faults looked for, as multiples of the allowed rate. One in between is caught nearly as fast.
EFFECTS = (1.2, 1.7, 3.0, 8.0, 25.0)
#: A breach: 1 in 20,000 at the first try. Each false start raises it.
BREACH_NATS = 10.0
#: Enough for a question that is asked once, such as whether a breach is the canary's or has ended: 1 in 400.
CLEAR_NATS = 6.0
#: Enough to hold a step, which costs only time, or to confirm what history shows beyond doubt: 1 in 20.
SUSPICIOUS_NATS = 3.0
#: Enough to rule out a rate. The benchmark counts how often a bound is then wrong.
BOUND_NATS = 5.0
#: Below this part of the limit, a doubling need not be ruled out: control may have no bad request.
NEGLIGIBLE = 0.1

#: Without slices a breach takes this many times the evidence, since one visit may be behind all of it.
UNSLICED_FACTOR = 1.5
#: No visit lasts this long, and few streaks do. So one that has needs only BREACH_NATS.
LONG_STREAK_SECONDS = 12 * 3600.0
#: A canary that has been over its limit for this long is judged by its own clustering, not the service's.
LONG_OVER_SECONDS = 3600.0
#: Without slices, up to this many bad requests that come with a surge of traffic may be one client's visit.
VISIT_BAD = 100.0
#: A surge is this many times the canary's traffic in the last ONSET_SECONDS, so it cannot last.
SURGE = 2.0
#: A visit counts as at most this many bad requests a minute.
VISIT_WORTH = 2.0
#: The most that one slice can add, so that a breach takes five of them or more.
SLICE_NATS = 1.25
#: The largest share of the evidence staked on one slice, so that a clean slice cannot cancel all the others.
SLICE_STAKE = 0.9
#: The z-score at which slices agree: 13 of 16 on one side.
AGREEMENT_Z = 2.5
#: Failures in at most this share of the slices may be put down to their users.
FEW_SLICES = 0.25

#: The dispersion assumed until one has been measured: that of retries in bursts of five.
PRIOR_DISPERSION = 9.0
#: How many blocks of measurements that assumption is worth.
PRIOR_BLOCKS = 2.0
#: Measured clustering is overstated by this over the root of the blocks seen: about three standard errors.
DISPERSION_MARGIN = 6.0
#: Dispersion is measured on blocks at least this long, since one client's retries span shorter checks.
BLOCK_SECONDS = 30.0
#: A block has its full weight once it and its neighbours hold this many bad requests.
FULL_BLOCK_BAD = 30.0
#: The number of full blocks remembered, which gives the dispersion to about 15%.
DISPERSION_BLOCKS = 200.0

#: An interval of the history is ordinary if this many times the dispersion of the others would explain it.
BURST_MARGIN = 2.5
#: It is never ordinary if clearly more than this share of its requests, and twice the limit, were bad.
BLIP_RATE = 0.15

#: A rate within this many times another is "as bad" as it.
AS_BAD = 1.5
#: Without cohorts, a rise must pass the service's high level by this factor: no day is quite like the last.
DRIFT = 1.25
#: A rise that starts this soon after a step began with it. History is cut into spans of the same length.
ONSET_SECONDS = 600.0
#: An outage that returns within this time is the same one. So is a fault that an hourly job sets off.
OUTAGE_GAP_SECONDS = 3600.0

#: Missing canary requests that hold a step. Chance would explain about 5.
QUIET_REQUESTS = 20.0
#: Missing canary requests that no pause between visits explains: one real client can send hundreds.
VANISHED_REQUESTS = 500.0
#: A canary with less than this share of its usual traffic counts as silent.
TRICKLE = 0.05
#: The canary's present share is that of about this many requests in the smaller cohort.
SHARE_REQUESTS = 500.0
#: A slice's canary is short below this part of its share: between a fifth quieter and half lost.
SHORT_IN_SLICE = 0.67
#: The whole canary is short below this part of a large step's share, or twice this of its own past.
SHORT_IN_ALL = 0.2
#: A fall in the service's traffic counts once this many requests were due.
FALL_REQUESTS = 200.0

#: A step's counts fade over this time, so that one burst cannot hold a thin canary for days.
STEP_DECAY_SECONDS = 12 * 3600.0
#: Before the first step they fade over this time, since only the present matters.
PENDING_DECAY_SECONDS = 120.0
#: A failing slice that sends too little to tell is cleared after this time: its client may have left.
SLICE_SILENCE_SECONDS = 3600.0
#: A recent rate rests on about this many events, which gives it to 10%.
RECENT_COUNT = 100.0
#: A test remembers about this many bad requests: enough for 16 slices to show the smallest effect.
WINDOW_BAD = 1000.0

#: A cohort's present histogram is that of its latest requests: enough to have this many in the tail.
SHAPE_TAIL = 25.0
#: The canary's histogram is blended with this many requests of control's, so that a thin one is not noise.
BORROWED_REQUESTS = 200.0
