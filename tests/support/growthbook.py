"""A fake of the parts of GrowthBook's API that the store calls, in front of its real Python evaluator."""

import copy
import json
import uuid

from growthbook import GrowthBook

from tests.support.harness import Harness
from tests.support.receiver import Receiver, Reply

TOKEN = "secret_admin_test_growthbook"
_HASHING = ("coverage", "hashAttribute", "seed", "hashVersion")


def rule(percent, description="", **fields):
    name = f"fr_{uuid.uuid4().hex[:12]}"
    return {
        "id": name,
        "type": "rollout",
        "description": description,
        "enabled": True,
        "value": "true",
        "condition": "",
        "coverage": percent / 100,
        "hashAttribute": "id",
        "seed": name,
        "hashVersion": 2,
        "allEnvironments": False,
        "environments": ["production"],
        **fields,
    }


class FakeGrowthBook(Receiver):
    def __init__(self):
        super().__init__()
        self.features = {}
        #: Open drafts by version: the rule as it was, and as it will be.
        self.drafts, self._version = {}, 1
        #: The features whose drafts need a review that the token may not bypass.
        self.needs_review = set()
        #: Called once, as if by someone else, just before the next draft is published.
        self.before_publish = None
        #: Calls in a window, which only the test ends.
        self.limit = 10**6

    def answer(self, request):
        if request.headers["Authorization"] != f"Bearer {TOKEN}":
            return Reply(401, {"message": "Invalid API key"})
        left = self.limit - len(self.requests)
        reply = self._route(request) if left >= 0 else Reply(429, {}, {"Retry-After": 60})
        reply.headers |= {
            "RateLimit-Limit": self.limit,
            "RateLimit-Remaining": max(left, 0),
            "RateLimit-Reset": 60,
        }
        return reply

    def _route(self, request):
        if request.segments[:3] != ["api", "v2", "features"]:
            return Reply(404, {"message": "Unknown API endpoint"})
        if not (feature := self.features.get(request.segments[3])):
            return Reply(400, {"message": "Could not find a feature with that key"})
        match request.method, request.segments[4:]:
            case "GET", []:
                return Reply(200, {"feature": self.shown(feature)})
            case "PUT", ["revisions", "new", "rules", name]:
                return self._draft(feature, name, request.json)
            case "POST", ["revisions", version, "publish"]:
                return self._publish(feature, int(version))
            case "POST", ["revisions", version, "discard"]:
                del self.drafts[int(version)]
                return Reply(200, {"revision": {"version": int(version)}})
            case "POST", ["toggle"]:
                for name, enabled in request.json["environments"].items():
                    feature["environments"][name]["enabled"] = enabled
                return Reply(200, {"feature": self.shown(feature)})
        return Reply(404, {"message": "Unknown API endpoint"})

    def shown(self, feature):
        """A `force` rule keeps its hashing, but the API does not show it."""
        rules = [
            {name: value for name, value in each.items() if each["type"] != "force" or name not in _HASHING}
            for each in feature["rules"]
        ]
        return copy.deepcopy({**feature, "rules": rules})

    def _draft(self, feature, name, body):
        [old] = [each for each in feature["rules"] if each["id"] == name]
        coverage = body["rule"]["coverage"]
        if set(body) - {"rule", "revisionComment"} or set(body["rule"]) != {"coverage"}:
            return Reply(400, {"message": "Unrecognized key"})
        if coverage < 1 and not old.get("hashAttribute"):
            return Reply(400, {"message": "hashAttribute is required for rollout rules (coverage < 100%)"})
        self._version += 1
        new = {**old, "coverage": coverage, "type": "rollout" if coverage < 1 else "force"}
        self.drafts[self._version] = dict(old), new
        return Reply(200, {"revision": {"version": self._version, "status": "draft"}})

    def _publish(self, feature, version):
        if edit := self.before_publish:
            self.before_publish = None
            edit()
        old, new = self.drafts[version]
        if old not in feature["rules"]:
            return Reply(409, {"message": "Merge conflicts exist", "code": "conflict"})
        if old == new:
            return Reply(400, {"message": "Cannot publish: no changes detected in this revision"})
        if feature["id"] in self.needs_review:
            return Reply(422, {"message": "Publish blocked by 1 gate(s): approval-required"})
        feature["rules"][feature["rules"].index(old)] = new
        del self.drafts[version]
        return Reply(200, {"revision": {"version": version, "status": "published"}})


class GrowthBookHarness(Harness):
    own_group = "everyone"

    def __init__(self, server):
        self.server = server
        self.settings = {"type": "growthbook", "url": server.url, "token": TOKEN}

    def create(self, flag, percent=0, **fields):
        self.server.features[flag] = {
            "id": flag,
            "archived": False,
            "valueType": "boolean",
            "defaultValue": "false",
            "prerequisites": [],
            "environments": {"production": {"enabled": True}, "staging": {"enabled": True}},
            "rules": [rule(100, environments=["staging"]), rule(percent, self.own_group, **fields)],
        }

    def own_rule(self, flag):
        return self.server.features[flag]["rules"][-1]

    def set_percent(self, flag, percent):
        self.own_rule(flag)["coverage"] = percent / 100

    def switch_off(self, flag):
        self.server.features[flag]["environments"]["production"]["enabled"] = False

    def refuse_percentages(self, flag):
        self.server.needs_review.add(flag)

    def reshuffle(self, flag):
        self.own_rule(flag)["seed"] = uuid.uuid4().hex

    def bucket_by(self, flag, attribute):
        self.own_rule(flag)["hashAttribute"] = attribute

    def add_group(self, flag, name, percent):
        self.server.features[flag]["rules"].insert(
            0, rule(percent, name, condition=json.dumps({"plan": name}))
        )

    def rest(self, flag):
        rest = copy.deepcopy(self.server.features[flag])
        rest["rules"][-1] |= {"coverage": None, "type": None}
        return rest

    def members(self, flag, users):
        feature = self.server.features[flag]
        if not feature["environments"]["production"]["enabled"]:
            return set()
        rules = [
            {
                "force": json.loads(each["value"]),
                "condition": json.loads(each["condition"] or "{}"),
                **({name: each[name] for name in _HASHING} if each["type"] == "rollout" else {}),
            }
            for each in feature["rules"]
            if each["enabled"] and (each["allEnvironments"] or "production" in each["environments"])
        ]
        # Given its features and no client key, the SDK calls no server. Its host is the fake's all the same.
        sdk = GrowthBook(
            api_host=self.server.url,
            features={flag: {"defaultValue": json.loads(feature["defaultValue"]), "rules": rules}},
        )

        def has_it(user):
            sdk.set_attributes({"id": user, "plan": "free"})
            return sdk.is_on(flag)

        return set(filter(has_it, users))
