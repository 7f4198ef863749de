"""How long one flag evaluation takes, beside other Python SDKs: `python benchmarks/evaluation.py`.

One flag, one rule, 25%, 20,000 ids, the context built inside the loop. We go through the public
`FlagClient.enabled` with its background thread running. The peers go through their offline evaluators,
which skips whatever their clients add for locks, hooks and events. Exits 1 if the target is missed.
"""

import argparse
import json
import os
import platform
import random
import statistics
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import feat
import mmh3
import switchbox.evaluator
import switchbox.models
from feat.datafile import flag_from_json
from growthbook import GrowthBook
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

KEY = "checkout-v2"
COUNTRIES = ["US", "CA"]
TARGET = 3


def ours(flags):
    def run(ids):
        return sum([flags.enabled(KEY, {"user_id": each, "country": "US"}) for each in ids])

    return run


def inline():
    def run(ids):
        return sum([mmh3.hash(f"{KEY}:v1:{each}", signed=False) % 10_000 < 2_500 for each in ids])

    return run


def switchbox_flags():
    # There a matching rule skips the percentage. One that misses gives the same work: a rule, then a hash.
    rule = {"conditions": [{"attribute": "country", "operator": "in_list", "value": ["DE", "FR"]}]}
    document = {"flags": {KEY: {"enabled": True, "rollout_pct": 25, "default_value": False, "rules": [rule]}}}
    flag = switchbox.models.FlagConfig.from_dict(document).flags[KEY]
    evaluate = switchbox.evaluator.evaluate

    def run(ids):
        return sum([evaluate(flag, {"user_id": each, "country": "US"}) for each in ids])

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

    def run(ids):
        return sum(
            [
                evaluate(KEY, False, context(kinds={"user": {"key": each, "country": "US"}}), datafile).value
                for each in ids
            ]
        )

    return run


def growthbook():
    rule = {"condition": {"country": {"$in": COUNTRIES}}, "force": True, "coverage": 0.25}
    book = GrowthBook(features={KEY: {"defaultValue": False, "rules": [rule]}})

    def run(ids):
        count = 0
        for each in ids:
            book.set_attributes({"id": each, "country": "US"})
            count += book.is_on(KEY)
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

    def run(ids):
        return sum(
            [
                evaluate(flag, Context.builder(each).set("country", "US").build(), events).detail.value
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

    def run(ids):
        return sum([resolve(KEY, False, EvaluationContext(each, {"country": "US"})).value for each in ids])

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

    def run(ids):
        return sum([check(KEY, {"userId": each, "properties": {"country": "US"}}).is_enabled for each in ids])

    return run


PEERS = {
    "switchbox-flags": switchbox_flags,
    "feat-sdk": feat_sdk,
    "growthbook": growthbook,
    "launchdarkly-server-sdk": launchdarkly,
    "openfeature-flagd-core": flagd,
    "yggdrasil-engine": unleash,
}


def measure(runs, ids, rounds):
    """Microseconds of this process's CPU for each call. Everyone takes a turn in every round."""
    shares = {name: run(ids) / len(ids) for name, run in runs.items()}  # also the warm-up
    for name, share in shares.items():
        if not 0.23 < share < 0.27:
            sys.exit(f"{name} enabled {share:.1%} of the ids, so it is not evaluating the same flag")
    times = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            began = time.process_time()
            run(ids)
            times[name].append((time.process_time() - began) / len(ids) * 1e6)
    return shares, times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    ids = [f"user-{number}" for number in random.Random(options.seed).sample(range(10**9), 20_000)]
    rule = {"attr": "country", "op": "in", "value": COUNTRIES}
    flag = Flag.model_validate({"key": KEY, "rules": [rule], "percent": 25})
    peers = {f"{name} {version(name)}": build() for name, build in PEERS.items()}
    with tempfile.TemporaryDirectory() as folder:
        for name in [name for name in os.environ if name.startswith("ROLLOUT_")]:
            del os.environ[name]
        os.environ["ROLLOUT_HOME"] = folder
        snapshot = Snapshot(revision=1, flags={KEY: Entry(revision=1, flag=flag.document())})
        write_snapshot(Path(folder) / home.SNAPSHOT_FILE, snapshot)
        with FlagClient() as flags:
            runs = {"the hash alone, inline": inline(), "rollout-worker": ours(flags), **peers}
            shares, times = measure(runs, ids, options.rounds)

    medians = {name: statistics.median(each) for name, each in times.items()}
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    print(f"{'microseconds a call':34}{'median':>8}{'best':>8}{'enabled':>9}{'vs ours':>9}")
    for name in sorted(medians, key=medians.get):
        ratio = medians[name] / medians["rollout-worker"]
        print(f"{name:34}{medians[name]:8.2f}{min(times[name]):8.2f}{shares[name]:9.1%}{ratio:8.1f}x")
    fastest = min(peers, key=medians.get)
    lead = medians[fastest] / medians["rollout-worker"]
    print(f"{lead:.2f} times as fast as {fastest}; target {TARGET}: {'met' if lead >= TARGET else 'MISSED'}")
    return 0 if lead >= TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
