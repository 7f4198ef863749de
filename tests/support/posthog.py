"""A fake of the parts of PostHog's API that the store calls, in front of PostHog's real Python evaluator."""

import copy

from posthog.feature_flags import match_feature_flag_properties

from tests.support.harness import Harness
from tests.support.receiver import Receiver, Reply

TOKEN = "phx_test_posthog_secret"
PROJECT = "1207"


def condition(percent, description=None, **wanted):
    properties = [{"key": k, "type": "person", "operator": "exact", "value": [v]} for k, v in wanted.items()]
    return {
        "properties": properties,
        "rollout_percentage": percent,
        "variant": None,
        "description": description,
    }


def error(status, code, detail):
    return Reply(status, {"type": "client_error", "code": code, "detail": detail, "attr": None})


class FakePostHog(Receiver):
    def __init__(self):
        super().__init__()
        self.flags = {}
        self.largest_page = 2
        #: The (flag, field) pairs that an approval policy covers, and those with an open change request.
        self.gated, self.change_requests = set(), []
        #: Called once, as if by someone else, just before the next update is looked at.
        self.before_update = None
        #: Calls until the 429. As in PostHog, no header tells of it beforehand.
        self.limit = 10**6

    def answer(self, request):
        if request.headers["Authorization"] != f"Bearer {TOKEN}":
            return error(401, "authentication_failed", "Personal API key is invalid.")
        if len(self.requests) > self.limit:
            return Reply(429, {"code": "throttled", "detail": "Request was throttled."}, {"Retry-After": 60})
        match request.method, request.segments:
            case "GET", ["api", "projects", project, "feature_flags", ""] if project == PROJECT:
                return self._page(request.query)
            case "PATCH", ["api", "projects", project, "feature_flags", number, ""] if project == PROJECT:
                for flag in self.flags.values():
                    if str(flag["id"]) == number:
                        return self._update(flag, request.json)
        return error(404, "not_found", "Not found.")

    def _page(self, query):
        archived = query.get("archived") == "true"
        found = [each for each in reversed(self.flags.values()) if each["archived"] == archived]
        found = [each for each in found if query["search"].lower() in each["key"].lower()]
        start = int(query["offset"])
        end = start + min(int(query["limit"]), self.largest_page)
        following = f"http://behind-a-proxy.invalid/?offset={end}" if end < len(found) else None
        return Reply(
            200, copy.deepcopy({"count": len(found), "next": following, "results": found[start:end]})
        )

    def _update(self, flag, body):
        if edit := self.before_update:
            self.before_update = None
            edit()
        changes = {name: value for name, value in body.items() if name not in ("version", "original_flag")}
        for gate in self.gated & {(flag["key"], name) for name in changes}:
            if gate in self.change_requests:
                return Reply(409, {"code": "change_request_pending", "change_request_id": "1"})
            self.change_requests.append(gate)
            return Reply(409, {"code": "approval_required", "change_request_id": "1"})
        version, original = flag["version"] or 0, body.get("original_flag", {})
        overtaken = [name for name in changes if name in original and original[name] != flag[name]]
        if overtaken and body.get("version", version) != version:
            return error(409, "conflict", "The feature flag was updated by another user.")
        flag.update(changes, version=version + 1)
        if "filters" in changes:
            for each in flag["filters"]["groups"]:
                each.setdefault(
                    "aggregation_group_type_index", flag["filters"].get("aggregation_group_type_index")
                )
        return Reply(200, copy.deepcopy(flag))


class PostHogHarness(Harness):
    def __init__(self, server):
        self.server = server
        self.settings = {"type": "posthog", "url": server.url, "token": TOKEN, "project": PROJECT}

    def create(self, flag, percent=0, **filters):
        self.server.flags[flag] = {
            "id": 500 + len(self.server.flags),
            "key": flag,
            "active": True,
            "archived": False,
            "version": 1,
            "bucketing_identifier": "distinct_id",
            "ensure_experience_continuity": False,
            "filters": {
                "groups": [condition(percent)],
                "multivariate": None,
                "payloads": {"true": '{"theme": "new"}'},
                **filters,
            },
        }

    def edit(self, flag):
        """Return the flag's filters, to be changed as a new version."""
        self.server.flags[flag]["version"] += 1
        return self.server.flags[flag]["filters"]

    def set_percent(self, flag, percent):
        self.edit(flag)["groups"][-1]["rollout_percentage"] = percent

    def switch_off(self, flag):
        self.server.flags[flag]["active"] = False

    def refuse_percentages(self, flag):
        self.server.gated.add((flag, "filters"))

    def reshuffle(self, flag):
        """There is no salt. Hashing the device instead of the person does what a new salt would."""
        self.server.flags[flag]["bucketing_identifier"] = "device_id"

    def bucket_by(self, flag, attribute):
        self.edit(flag)["groups"][-1]["aggregation_group_type_index"] = 0

    def add_group(self, flag, name, percent):
        """At the top, so that the others' positions change."""
        self.edit(flag)["groups"].insert(0, condition(percent, name, plan=name))

    def rest(self, flag):
        rest = copy.deepcopy({**self.server.flags[flag], "version": None})
        for each in rest["filters"]["groups"]:
            each["rollout_percentage"] = None
            each.setdefault("aggregation_group_type_index", None)
        return rest

    def members(self, flag, users, plan="free"):
        found = self.server.flags[flag]
        return {
            user
            for user in users
            if found["active"]
            and match_feature_flag_properties(found, user, {"plan": plan}, bucketing_value=user)
        }
