"""The formulas are fair bets: when nothing is wrong, the mean of e**nats is at most 1."""

import math
from pathlib import Path

import numpy as np
import pytest

from rollout_worker.guards.stats import constants, likelihood
from rollout_worker.guards.stats.tally import Tally, Window


def chances(mean, burst, most=400):
    """The chance of each count, when bursts of geometric length come at random (Panjer's recursion)."""
    sizes = np.arange(1, most)
    weighted = mean / burst * sizes * (1 - 1 / burst) ** (sizes - 1) / burst
    found = [math.exp(-mean / burst)]
    for count in sizes:
        found.append(weighted[:count] @ found[::-1] / count)
    return np.array(found)


@pytest.mark.parametrize("burst", [1, 5])
@pytest.mark.parametrize("effect", [1.2, 3])
def test_the_pooled_ratios_are_fair_under_bursts(burst, effect):
    dispersion, counts = 2 * burst - 1, range(400)
    gains = np.exp([likelihood.over_allowed(bad, 3, effect, dispersion) for bad in counts])
    assert chances(3, burst) @ gains == pytest.approx(1)

    canary = np.exp(
        [likelihood.over_control(Tally(100, bad, 300), 1.5, effect, dispersion) for bad in counts]
    )
    control = np.exp(
        [likelihood.over_control(Tally(100, 0, 300, bad), 1.5, effect, dispersion) for bad in counts]
    )
    for shared_rate in (0.001, 0.05):
        mean = (chances(150 * shared_rate, burst) @ canary) * (chances(300 * shared_rate, burst) @ control)
        assert mean == pytest.approx(1)


@pytest.mark.parametrize("bad", [2, 5, 100])
@pytest.mark.parametrize("effect", constants.EFFECTS)
def test_a_bet_on_a_slice_is_fair_however_its_bad_requests_cluster(bad, effect):
    def payout(count):
        window = Window(slice_requests={"a": 100}, slice_bad={"a": count})
        return math.exp(likelihood.across_slices(window, 0.01, effect))

    assert payout(bad) > 1 >= round(payout(bad) / bad + payout(0) * (1 - 1 / bad), 9)


@pytest.mark.parametrize(
    "words",
    [
        f"{constants.BREACH_NATS:g} + ln n nats, or after {constants.LONG_STREAK_SECONDS / 3600:g} hours",
        f"worse than control by {constants.CLEAR_NATS:g} nats",
        f"{constants.SUSPICIOUS_NATS:g} + ln n show",
        f"too good for it, by {constants.BOUND_NATS:g} nats",
        f"at most {constants.SLICE_NATS:g}, where λ = min({constants.SLICE_STAKE:g},",
        f"up to {constants.VISIT_BAD:g} bad requests",
        f"{constants.DRIFT:g} \N{MULTIPLICATION SIGN} its high level",
    ],
)
def test_the_manuals_method_has_the_codes_numbers(words):
    assert words in (Path(__file__).parents[2] / "docs" / "guards.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("dispersion", [1.0, 9.0])
def test_a_control_that_has_all_but_faded_away_shows_nothing(dispersion):
    for power in range(6, 30):
        counts = Tally(5000, 1000, 1.7 * 10.0**-power, 0)
        assert likelihood.worse_than_control(counts, 1.5, dispersion) < 0.01
