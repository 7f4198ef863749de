"""How long one flag evaluation takes, beside other SDKs in Python and in JavaScript: `make bench-evaluation`.

One flag, one rule, 25%, 20,000 ids, the context built inside the loop. We go through the public
`FlagClient.enabled` with its background thread running. The peers go through their offline evaluators,
which skips whatever their clients add for locks, hooks and events. evaluation.mjs does the same in Node.
Exits 1 if a target is missed.
"""

import argparse
import contextlib
import itertools
import json
import os
import platform
import random
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import feat
import growthbook.common_types
import growthbook.core
import mmh3
import switchbox.evaluator
import switchbox.models
from feat.datafile import flag_from_json
from ldclient import Context
from ldclient.impl.evaluator import Evaluator
from ldclient.impl.events.types import EventFactory
from ldclient.impl.model import FeatureFlag
from openfeature.contrib.tools.flagd.core import FlagdCore
from openfeature.evaluation_context import EvaluationContext
from yggdrasil_engine.engine import UnleashEngine

from rollout_worker import home
from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk import FlagClient
from rollout_worker.sdk.file_source import write_snapshot
from rollout_worker.sdk.snapshot import Entry, Snapshot
from tests.sdk.sources import OverHttp

KEY = "checkout-v2"
COUNTRIES = ["US", "CA"]
TARGET, JAVASCRIPT_TARGET = 5, 2
RULE = {"attr": "country", "op": "in", "value": COUNTRIES}
#: Ids in one turn. With long turns, only the quickest contestant would fit into a quiet spell of the machine.
TURN = 1_000
OURS = "rollout-worker"
FLOOR = "the hash alone, inline"


def ours(flags):
    def run(ids, country):
        return sum([flags.enabled(KEY, {"user_id": each, "country": country}) for each in ids])

    return run


def inline():
    def run(ids, country):
        return sum([mmh3.hash(f"{KEY}:v1:{each}", signed=False) % 10_000 < 2_500 for each in ids])

    return run


def switchbox_flags():
    # There a matching rule skips the percentage. One that misses gives the same work: a rule, then a hash.
    rule = {"conditions": [{"attribute": "country", "operator": "in_list", "value": ["DE", "FR"]}]}
    document = {"flags": {KEY: {"enabled": True, "rollout_pct": 25, "default_value": False, "rules": [rule]}}}
    flag = switchbox.models.FlagConfig.from_dict(document).flags[KEY]
    evaluate = switchbox.evaluator.evaluate

    def run(ids, country):
        return sum([evaluate(flag, {"user_id": each, "country": country}) for each in ids])

    return run


def feat_sdk():
    condition = {"attributePath": "user.country", "operator": "is_one_of", "values": COUNTRIES}
    weights = [{"variationId": "on", "weight": 25_000}, {"variationId": "off", "weight": 75_000}]
    rollout = {"bucketingContextKindKey": "user", "variations": weights}
    flag = {
        "id": KEY,
        "key": KEY,
        "valueType": "boolean",
        "salt": "salt",
        "archived": False,
        "isEnabled": True,
        "offVariationId": "off",
        "variations": [{"id": name, "name": name, "value": name == "on"} for name in ("on", "off")],
        "targets": [],
        "rules": [{"id": "rule", "groups": [{"conditions": [condition]}], "rollout": rollout}],
    }
    datafile = feat.Datafile(1, "", "", "", 1, "", "", {KEY: flag_from_json(flag)})
    evaluate, context = feat.evaluate, feat.EvalContext

    def run(ids, country):
        return sum(
            [
                evaluate(
                    KEY, False, context(kinds={"user": {"key": each, "country": country}}), datafile
                ).value
                for each in ids
            ]
        )

    return run


def growthbook_core():
    types, evaluate = growthbook.common_types, growthbook.core.eval_feature
    rule = types.FeatureRule(condition={"country": {"$in": COUNTRIES}}, force=True, coverage=0.25)
    features = types.GlobalContext(types.Options(), {KEY: types.Feature(False, [rule])})
    user = types.UserContext()  # reused, as its own client does

    def run(ids, country):
        count = 0
        for each in ids:
            user.attributes = {"id": each, "country": country}
            count += evaluate(KEY, types.EvaluationContext(user, features, types.StackContext())).on
        return count

    return run


def launchdarkly():
    rule = {
        "id": "rule",
        "clauses": [{"attribute": "country", "op": "in", "values": COUNTRIES}],
        "rollout": {"variations": [{"variation": 0, "weight": 25_000}, {"variation": 1, "weight": 75_000}]},
    }
    flag = FeatureFlag(
        {
            "key": KEY,
            "version": 1,
            "on": True,
            "salt": "salt",
            "variations": [True, False],
            "fallthrough": {"variation": 1},
            "rules": [rule],
        }
    )
    evaluate = Evaluator(lambda _: None, lambda _: None, lambda _: (None, "")).evaluate
    events = EventFactory(False)

    def run(ids, country):  # the bare constructor is quicker than the builder that applications use
        return sum(
            [
                evaluate(flag, Context("user", each, attributes={"country": country}), events).detail.value
                for each in ids
            ]
        )

    return run


def flagd():
    targeting = {"if": [{"in": [{"var": "country"}, COUNTRIES]}, {"fractional": [["on", 25], ["off", 75]]}]}
    flag = {"state": "ENABLED", "variants": {"on": True, "off": False}, "defaultVariant": "off"}
    core = FlagdCore()
    core.set_flags({"flags": {KEY: {**flag, "targeting": targeting}}})
    resolve = core.resolve_boolean_value

    def run(ids, country):
        return sum([resolve(KEY, False, EvaluationContext(each, {"country": country})).value for each in ids])

    return run


def unleash():
    strategy = {
        "name": "flexibleRollout",
        "parameters": {"rollout": "25", "stickiness": "userId", "groupId": KEY},
        "constraints": [{"contextName": "country", "operator": "IN", "values": COUNTRIES}],
    }
    feature = {"name": KEY, "enabled": True, "strategies": [strategy]}
    engine = UnleashEngine()
    engine.take_state(json.dumps({"version": 2, "features": [feature]}))
    check = engine.check_enabled  # the call that counts no usage

    def run(ids, country):
        return sum(
            [check(KEY, {"userId": each, "properties": {"country": country}}).is_enabled for each in ids]
        )

    return run


PEERS = {
    "switchbox-flags": switchbox_flags,
    "feat-sdk": feat_sdk,
    "growthbook": growthbook_core,
    "launchdarkly-server-sdk": launchdarkly,
    "openfeature-flagd-core": flagd,
    "yggdrasil-engine": unleash,
}


@contextlib.contextmanager
def contestants():
    """By name, a function of the ids and their country that counts those who have the feature."""
    flag = Flag.model_validate({"key": KEY, "rules": [RULE], "percent": 25})
    snapshot = Snapshot(revision=1, flags={KEY: Entry(revision=1, flag=flag.document())})
    with tempfile.TemporaryDirectory() as folder:
        write_snapshot(Path(folder) / home.SNAPSHOT_FILE, snapshot)
        with mock.patch.dict(os.environ, {"ROLLOUT_HOME": folder}, clear=True):
            flags = FlagClient(wait=60)
        with flags:
            yield {FLOOR: inline(), OURS: ours(flags), **{name: build() for name, build in PEERS.items()}}


def measure(runs, ids, rounds):
    """Microseconds of this process's CPU for each call. In a round, everyone evaluates every id."""
    shares = {name: run(ids, "US") / len(ids) for name, run in runs.items()}  # also the warm-up
    require_a_quarter(shares, len(ids))
    times = {name: [0.0] * rounds for name in runs}
    turns = [ids[at : at + TURN] for at in range(0, len(ids), TURN)]
    for number, turn, name in itertools.product(range(rounds), turns, runs):
        began = time.process_time()
        runs[name](turn, "US")
        times[name][number] += (time.process_time() - began) / len(ids) * 1e6
    return shares, times


def measure_javascript(ids, rounds):
    """What evaluation.mjs measures, with the flag served to it over HTTP."""
    with OverHttp() as source:
        source.put(KEY, rules=[RULE], percent=25)
        given = json.dumps({"url": source.url, "ids": ids, "rounds": rounds})
        script = Path(__file__).with_suffix(".mjs")
        done = subprocess.run(["node", script], input=given, stdout=subprocess.PIPE, text=True, check=True)
    measured = json.loads(done.stdout)
    require_a_quarter(measured["shares"], len(ids))
    if any(measured["outsiders"].values()):
        sys.exit(f"a contestant does not apply the rule: {measured['outsiders']}")
    return measured


def require_a_quarter(shares, count):
    for name, share in shares.items():
        if abs(share - 0.25) > 5 * (0.25 * 0.75 / count) ** 0.5:
            sys.exit(f"{name} enabled {share:.1%} of the ids, so it is not evaluating the same flag")


def report(shares, times):
    versions = {name: version(name) for name in PEERS}
    return report_on(f"Python {platform.python_version()}", shares, times, versions, TARGET)


def report_javascript(measured):
    pinned = json.loads((Path(__file__).parents[1] / "sdk-js/package.json").read_text())["devDependencies"]
    versions = {name: pinned[name] for name in measured["times"] if name != OURS}
    return report_on(
        f"Node {measured['node']}", measured["shares"], measured["times"], versions, JAVASCRIPT_TARGET
    )


def report_on(language, shares, times, peer_versions, target):
    """Whether the target is met. Other work on the machine only slows a round, so the best one counts."""
    best = {name: min(each) for name, each in times.items()}
    print(f"{language}, {platform.machine()}, {os.cpu_count()} cores")
    print(f"{'microseconds a call':38}{'best':>8}{'median':>8}{'enabled':>9}{'vs ours':>9}")
    for name in sorted(best, key=best.get):
        title = f"{name} {peer_versions.get(name, '')}"
        median, ratio = statistics.median(times[name]), best[name] / best[OURS]
        print(f"{title:38}{best[name]:8.3f}{median:8.3f}{shares[name]:9.1%}{ratio:8.1f}x")
    fastest = min(peer_versions, key=best.get)
    lead = best[fastest] / best[OURS]
    print(f"{lead:.2f} times as fast as {fastest}; target {target}: {'met' if lead >= target else 'MISSED'}")
    # Within a round everyone meets the same load, so these show how much a busy machine moves the ratio.
    ratios = sorted(theirs / mine for theirs, mine in zip(times[fastest], times[OURS], strict=True))
    print(f"within a round: median {statistics.median(ratios):.2f}, from {ratios[0]:.2f} to {ratios[-1]:.2f}")
    return lead >= target


def seeded_ids(seed, count=20_000):
    return [f"user-{number}" for number in random.Random(seed).sample(range(10**9), count)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with contestants() as runs:
        shares, times = measure(runs, seeded_ids(options.seed), options.rounds)
    met = report(shares, times)
    print()
    met &= report_javascript(measure_javascript(seeded_ids(options.seed), options.rounds))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
