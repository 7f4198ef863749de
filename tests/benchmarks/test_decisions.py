"""The decision benchmark: its peers, its traffic, its command, and a few seeded runs."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.decisions import growthbook, peers, product, traffic
from benchmarks.decisions.__main__ import main
from benchmarks.decisions.cell import PRODUCT, Cell, Key
from benchmarks.decisions.harm import comparisons
from benchmarks.decisions.logs import LOG_SCENARIOS, LogService, read_folder
from benchmarks.decisions.model import ModelService
from benchmarks.decisions.released import REPOSITORY, git, released_engine
from benchmarks.decisions.result import Result
from benchmarks.decisions.scenarios import SCENARIOS
from benchmarks.decisions.service import CANARY, CONTROL, SETUPS, SLICE_NAMES, Position
from benchmarks.decisions.targets import targets

HEADER = "second,client,status,duration\n"


def model(name, per_second):
    return ModelService(SCENARIOS[name], per_second, traffic.daily_curve(), seed=7, run=0)


@pytest.mark.parametrize(("rule", "minutes"), [("Flagger", 11), ("Argo", 20), ("Argo 1m", 4), ("Alert", 3)])
def test_each_threshold_rule_takes_its_documented_time_and_passes_a_healthy_service(rule, minutes):
    requests = np.full(60, 1000.0)
    assert peers.THRESHOLD_RULES[rule](requests, requests * 0.05, 0.01) == minutes
    assert peers.THRESHOLD_RULES[rule](requests, requests * 0.01, 0.01) is None


@pytest.mark.parametrize(
    ("users", "sums", "squares", "from_gbstats"),
    [
        ([100, 9900], [30, 400], [80, 700], (0.00020562682431751744, 0.5189862923676016)),
        ([2500, 7500], [900, 2400], [5000, 9000], (-0.051579912444110976, 0.13157991244411094)),
        ([12, 40000], [9, 350], [15, 2000], (-0.06180728110970135, 1.5443072811097012)),
    ],
)
def test_the_two_sided_interval_is_that_of_gbstats_0_8(users, sums, squares, from_gbstats):
    totals = np.array([users, sums, squares])
    difference, half_width = growthbook.interval(*totals, sides=2)
    assert (difference - half_width, difference + half_width) == pytest.approx(from_gbstats)
    assert 0.85 * half_width < growthbook.interval(*totals)[1] < half_width


def test_growthbooks_running_totals_decide_as_a_recount_of_every_user_does():
    service = model("subtle", 50)
    test, by_user, decided = (
        growthbook.SafeRolloutTest(service.user_count),
        np.zeros((2, service.user_count)),
        [],
    )
    for hour in range(3):
        activity = service.activity(Position(2, 5, 244 + 240 * hour, 240 * hour))
        for scrape, failing in enumerate(test.failing(activity)):
            now = activity.scrape == scrape
            np.add.at(by_user, (activity.cohort[now], activity.user[now]), activity.size[now])
            difference, half = growthbook.interval(activity.seen[scrape], by_user.sum(1), (by_user**2).sum(1))
            decided.append(bool(failing))
            assert failing == (0 < half < difference)
    assert set(decided) == {False, True}


@pytest.mark.parametrize("name", ["clean", "bursts-20", "tenants-latency", "heavy-users", "overlap-at-step"])
def test_the_guards_and_growthbook_are_given_the_same_bad_requests(name):
    service, at = model(name, 1000), Position(3, 25, 301, 0)
    by_cohort = service.serve(at).counts[..., service.plan.first_bad_outcome :].sum(axis=(2, 3))
    activity, by_user = service.activity(at), np.zeros_like(by_cohort)
    np.add.at(by_user, (activity.scrape, activity.cohort), activity.size)
    assert by_cohort.sum() > 1000 and (by_user == by_cohort).all()
    assert not set(activity.user[activity.cohort == CANARY]) & set(activity.user[activity.cohort == CONTROL])


@pytest.mark.parametrize(
    ("name", "canary", "control"),
    [("clean", 0.002, 0.002), ("bursty", 0.002, 0.002), ("hard", 0.2, 0.002), ("stalled", 0.101, 0.0011)],
)
def test_a_model_serves_its_stated_share_and_rates(name, canary, control):
    service = model(name, 1000)
    counts = service.serve(Position(3, 25, 301, 0)).counts.sum(axis=(0, 2))
    rates = counts[:, service.plan.first_bad_outcome :].sum(axis=1) / counts.sum(axis=1)
    assert counts[CANARY].sum() / counts.sum() == pytest.approx(0.25, rel=0.01)
    assert rates == pytest.approx([canary, control], rel=0.2)


def test_a_fault_in_one_tenant_is_in_one_slice_and_harms_nobody_before_they_have_the_flag():
    service = model("one-tenant", 50)
    assert not service.serve(Position(1, 0.001, 1, 0)).harm.any()
    errors = service.serve(Position(5, 100, 2461, 0)).counts[:, CANARY, :, 1].sum(axis=0)
    assert errors[SLICE_NAMES.index(service.faulty_slice)] > 0.9 * errors.sum()


@pytest.fixture
def log_folder(tmp_path):
    """Ten hours of 500 clients, with 1% errors and a p95 of 0.27 s."""
    luck, size = np.random.default_rng(0), 20_000
    rows = zip(
        np.linspace(0, 35_999, size),
        luck.integers(500, size=size),
        np.where(luck.random(size) < 0.01, 503, 200),
        luck.lognormal(np.log(0.1), 0.6, size),
        strict=True,
    )
    (tmp_path / "shop.csv").write_text(HEADER + "".join(f"{a},c{b},{c},{d}\n" for a, b, c, d in rows))
    return tmp_path


def test_a_log_gets_its_limits_and_holds_from_its_own_contents(log_folder):
    errors, latency = (log.plan(1440) for log in read_folder(log_folder).values())
    assert (errors.limit, errors.holds) == (pytest.approx(0.04, rel=0.2), (30, 45, 60, 90, 75))
    assert latency.limit == 1.0


def test_a_log_is_played_once_round_and_a_fault_adds_only_its_harm(log_folder):
    log = read_folder(log_folder)["shop 500+"]
    service = LogService(log, LOG_SCENARIOS["log-errors+10"], salt=3, most_checks=1440)
    stretches = [service.serve(Position(4, 50, tick, tick)) for tick in range(0, 2400, 240)]
    counts = sum(stretch.counts.sum(axis=(0, 2)) for stretch in stretches)
    harm = sum(stretch.harm.sum() for stretch in stretches)
    assert (counts.sum(), counts[:, 1].sum() - harm) == (20_000, log.value.sum())
    assert harm == pytest.approx(0.1 * counts[CANARY].sum(), rel=0.15)
    assert (service.serve(Position(4, 50, 2400, 2400)), len(service.history())) == (None, 300)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("second,status\n1,200\n", "no column named client"),
        (HEADER + "1,a,200,\nsoon,a,200,\n", "line 3: second, status and any duration must be numbers"),
        (HEADER + "1,a\n", "line 2"),
        (HEADER, "holds no CSV file with 20 failures or durations"),
    ],
)
def test_a_log_that_cannot_be_played_is_refused_with_the_reason(tmp_path, capsys, text, complaint):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(SystemExit):
        main(["--logs", str(tmp_path)])
    assert complaint in capsys.readouterr().err


def test_a_benchmark_done_in_parts_reports_what_one_done_at_once_does(log_folder):
    def tables(*arguments):
        command = [sys.executable, "-m", "benchmarks.decisions", "--logs", log_folder, "--released", "none"]
        command += ["--only", "log-errors+10", "hard", "--rates", "50", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=REPOSITORY, timeout=240)
        assert not done.stderr
        return done.stdout.split("\n", 1)[1]

    file = log_folder / "runs.jsonl"
    first_part, at_once = tables("--runs", "1", "--save", file), tables("--runs", "2")
    assert first_part != at_once == tables("--runs", "2", "--save", file) == tables("--report", file)
    assert len(file.read_text().splitlines()) == 12


def test_a_commits_guards_are_taken_from_git_and_decide_as_they_do_when_installed(tmp_path):
    shutil.copytree(REPOSITORY / "rollout_worker", tmp_path / "rollout_worker")
    git("init", repository=tmp_path)
    git("add", "*.py", repository=tmp_path)
    copy = released_engine(git("write-tree", repository=tmp_path).decode().strip(), tmp_path)
    ours, theirs = (
        product.play(each, model("moderate", 50), SETUPS["default"]) for each in (product.Engine(), copy)
    )
    assert copy.run is not product.Engine().run
    assert (ours.ending, ours) == ("caught", theirs)


@pytest.mark.parametrize(("looks_sooner", "gaps"), [(False, {60}), (True, {15, 60})])
def test_the_guards_read_every_request_once_whenever_they_look(log_folder, looks_sooner, gaps):
    readings, engine = [], product.Engine()
    make = engine.reading
    engine.reading = lambda **fields: readings.append(make(**fields)) or readings[-1]
    service = LogService(read_folder(log_folder)["shop 500+"], LOG_SCENARIOS["log-errors"], 3, 1440)
    result = product.play(engine, service, SETUPS["no-history"], looks_sooner=looks_sooner)
    served = np.concatenate(
        [service.serve(Position(0, 0, tick, tick)).counts for tick in range(0, 2400, 240)]
    )
    served = served[: round(result.minutes * 4)]
    cohorts = [counts for each in readings for counts in (each.canary, each.control) if counts]
    slices = [counts for cohort in cohorts for counts in cohort.slices.values()]
    for read in (cohorts, slices):
        assert sum(counts.requests for counts in read) == served.sum() > 5000
        assert sum(counts.errors for counts in read) == served[..., 1].sum()
    assert (
        gaps <= {each.end - each.start for each in readings} <= ({15, 30, 45, 60} if looks_sooner else gaps)
    )


def test_a_target_is_missed_in_its_worst_cell_and_says_the_runs_behind_it():
    good, bad = Result("completed", 3900, 0), Result("false", 10, 0)
    cells = [
        Cell(Key("bursts-20", 50), {PRODUCT: [good] * 200}),
        Cell(Key("bursts-50", 50), {PRODUCT: [good] * 49 + [bad]}),
    ]
    [target] = targets(cells)
    assert (target.met, target.measured) == (
        False,
        "2.0% in bursts-50 at 50/s (1 of 50; 1 of 250 in 2 cells)",
    )


def test_harm_is_compared_with_the_best_of_the_peers_that_leave_healthy_runs_alone():
    def cell(name, **ends):
        return Cell(Key(name, 50), {rule: [Result(ending, 1, done)] for rule, (ending, done) in ends.items()})

    fine = ("completed", 0)
    healthy = cell("clean", Flagger=("false", 0), Argo=fine, Alert=fine)
    harms = {PRODUCT: 10, "Flagger": 1, "Argo": 40, "Alert": 20}
    faulty = cell("hard", **{rule: ("caught", done) for rule, done in harms.items()})
    assert [found.ratios for found in comparisons([healthy, faulty])][:3] == [[0.5], [0.5], [10]]


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        *((name, "completed") for name in ("bursty", "heavy-users", "tenants", "shared-late", "slow-down")),
        *((name, "caught") for name in ("hard", "subtle", "late", "doubled", "stalled", "full-holdback")),
    ],
)
def test_one_seeded_run_of_a_scenario_ends_as_it_should(name, ending):
    assert product.play(product.Engine(), model(name, 50), SETUPS["default"]).ending == ending
