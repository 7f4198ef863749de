"""A fake of the parts of Flagsmith's API that the store calls, in front of its real Python evaluator."""

import copy
import itertools

from flag_engine.engine import get_evaluation_result
from flagsmith.mappers import map_environment_document_to_context

from tests.support.harness import Harness
from tests.support.receiver import Receiver, Reply

TOKEN = "Ab12Cd34.test_flagsmith_secret"
ENVIRONMENT = "prodClientSideKey"
PROJECT_ID, PRODUCTION_ID, STAGING_ID = 7, 21, 22
_NOT_FOUND = {"detail": "Not found."}


def split(percent):
    return {"operator": "PERCENTAGE_SPLIT", "property": None, "value": str(percent), "description": None}


def plan_is(name):
    return {"operator": "EQUAL", "property": "plan", "value": name, "description": "Paying"}


def rules(*alternatives, kind="ANY"):
    """Rules as the dashboard nests them: each list of conditions must have one that holds."""
    nested = [{"type": kind, "conditions": each} for each in alternatives]
    return [{"type": "ALL", "conditions": [], "rules": nested}]


def _for_sdks(rule):
    conditions = [
        {"operator": each["operator"], "property_": each["property"], "value": each["value"]}
        for each in rule["conditions"]
    ]
    return {
        "type": rule["type"],
        "conditions": conditions,
        "rules": list(map(_for_sdks, rule.get("rules", []))),
    }


class FakeFlagsmith(Receiver):
    def __init__(self):
        super().__init__()
        self.ids = itertools.count(100)
        #: Production's default for each flag, by name; and the project's segments, by id.
        self.defaults, self.segments = {}, {}
        #: Feature states, highest priority first, each with its `segment` and `environment`.
        self.overrides = []
        self.hashes_identifier = True
        #: The segments that it will not update.
        self.refusing = set()
        #: A document that is served in place of the present one.
        self.cached = None
        #: Calls until the 429. As in Flagsmith, no header tells of it beforehand.
        self.limit = 10**6

    def answer(self, request):
        if request.headers["Authorization"] != f"Api-Key {TOKEN}":
            return Reply(401, {"detail": "Valid Master API Key not found."})
        if len(self.requests) > self.limit:
            return Reply(429, {"detail": "Request was throttled."}, {"Retry-After": 60})
        match request.method, request.segments[1:]:
            case "GET", ["v1", "environments", key, "document", ""] if key == ENVIRONMENT:
                return Reply(200, self.cached or self.document())
            case _, ["v1", "projects", project, "segments", number, *rest] if project == str(PROJECT_ID):
                return self._segment(request, int(number), rest)
            case "PATCH", ["__future__", "environments", key, "features", number, ""] if key == ENVIRONMENT:
                for change in request.json["segment_overrides"]:
                    for each in self.in_production(change["segment"]["id"]):
                        if str(each["feature"]["id"]) == number:
                            each["enabled"] = change["enabled"]
                return Reply(200, {"segment_overrides": []})
        return Reply(404, _NOT_FOUND)

    def _segment(self, request, number, rest):
        match request.method, rest:
            case "GET", [""]:
                return Reply(200, copy.deepcopy(self.segments[number]))
            case "GET", ["associated-features", ""]:
                uses = [each for each in self.overrides if each["segment"] == number]
                results = [{"feature": e["feature"]["id"], "environment": e["environment"]} for e in uses]
                return Reply(200, {"next": None, "results": results})
            case "PUT", [""] if number in self.refusing:
                return Reply(
                    400, {"project": ["The project has reached the maximum allowed segments limit."]}
                )
            case "PUT", [""]:
                self.segments[number] = {"metadata": [], **request.json}
                return Reply(200, copy.deepcopy(self.segments[number]))
        return Reply(404, _NOT_FOUND)

    def in_production(self, segment):
        return [e for e in self.overrides if (e["segment"], e["environment"]) == (segment, PRODUCTION_ID)]

    def document(self):
        segments = [
            {
                "id": number,
                "name": segment["name"],
                "rules": list(map(_for_sdks, segment["rules"])),
                "feature_states": [
                    {**each, "feature_segment": {"priority": self.overrides.index(each)}}
                    for each in self.in_production(number)
                ],
            }
            for number, segment in self.segments.items()
        ]
        return {
            "id": PRODUCTION_ID,
            "api_key": ENVIRONMENT,
            "name": "Production",
            "use_identity_composite_key_for_hashing": self.hashes_identifier,
            "project": {"id": PROJECT_ID, "segments": segments},
            "feature_states": copy.deepcopy(list(self.defaults.values())),
        }


def members_of(document, flag, users):
    """Evaluate a document as the SDK does locally, with no client and so no network."""
    context = map_environment_document_to_context(document)

    def has_it(user):
        identity = {"identifier": user, "traits": {"plan": "free"}}
        return get_evaluation_result({**context, "identity": identity})["flags"][flag]["enabled"]

    return set(filter(has_it, users))


class FlagsmithHarness(Harness):
    own_group = "ramp"

    def __init__(self, server):
        self.server = server
        self.settings = {"type": "flagsmith", "url": server.url, "token": TOKEN, "environment": ENVIRONMENT}

    def create(self, flag, percent=0):
        number = next(self.server.ids)
        self.server.defaults[flag] = {
            "django_id": number,
            "feature": {"id": number, "name": flag, "type": "STANDARD"},
            "enabled": False,
            "feature_state_value": None,
            "multivariate_feature_state_values": [],
        }
        self.add_segment(flag, self.own_group, rules([plan_is("free"), plan_is("pro")], [split(percent)]))

    def add_segment(self, flag, name, segment_rules):
        number = next(self.server.ids)
        self.server.segments[number] = {
            "id": number,
            "name": name,
            "description": None,
            "rules": segment_rules,
            "metadata": [{"model_field": 1, "field_value": "SHOP-12"}],
        }
        override = {"enabled": True, "segment": number, "environment": PRODUCTION_ID}
        self.server.overrides.insert(0, {**self.server.defaults[flag], **override})

    def override(self, flag):
        return [each for each in self.server.overrides if each["feature"]["name"] == flag][-1]

    def segment(self, flag):
        return self.server.segments[self.override(flag)["segment"]]

    def split(self, flag):
        return self.segment(flag)["rules"][0]["rules"][-1]["conditions"][0]

    def set_percent(self, flag, percent):
        self.split(flag)["value"] = str(percent)

    def switch_off(self, flag):
        self.override(flag)["enabled"] = False

    def refuse_percentages(self, flag):
        self.server.refusing.add(self.segment(flag)["id"])

    def reshuffle(self, flag):
        self.server.hashes_identifier = not self.server.hashes_identifier

    def bucket_by(self, flag, attribute):
        self.split(flag)["property"] = attribute

    def add_group(self, flag, name, percent):
        self.add_segment(flag, name, rules([plan_is(name)], [split(percent)]))

    def rest(self, flag):
        segment = copy.deepcopy(self.segment(flag))
        segment["rules"][0]["rules"][-1]["conditions"][0]["value"] = None
        for each in segment["rules"][0]["rules"]:
            each.setdefault("rules", [])
        return segment, dict(self.override(flag)), dict(self.server.defaults[flag])

    def members(self, flag, users):
        return members_of(self.server.document(), flag, users)
