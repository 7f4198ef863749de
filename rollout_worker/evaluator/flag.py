"""A flag, as people write it and as it is stored."""

import json
import re
from decimal import Decimal
from typing import Annotated, Any, NamedTuple

from pydantic import Field, ValidationInfo, field_validator

from rollout_worker.evaluator import fields
from rollout_worker.evaluator.bucketing import SCHEMES
from rollout_worker.evaluator.fields import Attribute, Name, Percent, Switch, Text
from rollout_worker.evaluator.parts import Conditions, Group, Part, Variant, at_most

MAX_GROUPS = 200
MAX_OVERRIDES = 50_000
MAX_VARIANTS = 100

_POOR_BUCKETING_ATTRIBUTES = {
    r"(request|req|trace|span|correlation)(id|uuid)|timestamp|nonce": (
        "it changes with every request, so the feature would flicker"
    ),
    r"session(id|key)?|ip|ipaddress": "it changes between visits, so people would gain and lose the feature",
    r"(user)?e?mail(address)?": "people change their address, and would change side with it",
    r"plan|tier|role|country|region|locale|language|platform": (
        "it has few values, so everyone who shares one moves at once and the percentage means little"
    ),
}


class Split(NamedTuple):
    """One percentage of a flag, its own or a group's, with all that decides who is under it."""

    group: str | None
    percent: Decimal
    #: As the scheme uses it: empty under sha256, and a group's id under java.
    salt: str
    bucket_by: str | None


class Flag(Part):
    # A field's checks can see only the fields above it.
    key: Name
    enabled: Switch = True
    killed: Switch = False
    bucketing: str = Field(default="murmur3", json_schema_extra={"enum": [*SCHEMES]})
    salt: Text = ""
    bucket_by: Attribute | None = None
    variants: dict[Name, Variant] = Field(default_factory=dict)
    #: By user id: true, false or the name of a variant.
    overrides: dict[Text, Any] = Field(default_factory=dict)
    rules: Conditions = ()
    groups: Annotated[tuple[Group, ...], at_most(MAX_GROUPS, "groups")] = ()
    percent: Percent = Decimal(100)

    def model_post_init(self, _: Any, /) -> None:
        """Set the defaults that depend on other fields. `model_fields_set` still says what was written."""
        if "salt" not in self.model_fields_set:
            self.__dict__["salt"] = f"{self.key}:v1"
        if "percent" not in self.model_fields_set and self.groups:
            self.__dict__["percent"] = Decimal(0)

    @field_validator("bucketing", mode="before")
    @classmethod
    def _known_scheme(cls, scheme: object) -> str:
        return fields.one_of(scheme, SCHEMES, "bucketing scheme")

    @field_validator("variants")
    @classmethod
    def _variants_add_up(cls, variants: dict[str, Variant]) -> dict[str, Variant]:
        if len(variants) > MAX_VARIANTS:
            raise ValueError(f"a flag has at most {MAX_VARIANTS} variants")
        total = sum(each.weight for each in variants.values())
        if variants and total != 100:
            raise ValueError(f"the weights add up to {total}: make them add up to 100")
        # By name, so that neither an editor nor a database moves users by reordering a mapping.
        return dict(sorted(variants.items()))

    @field_validator("overrides")
    @classmethod
    def _overrides_are_answers(cls, overrides: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if len(overrides) > MAX_OVERRIDES:
            raise ValueError(f"a flag has at most {MAX_OVERRIDES:,} overrides: use a group")
        variants = info.data.get("variants")
        if "" in overrides:
            raise ValueError("an override needs a user id, and one of these is empty")
        for user, answer in overrides.items():
            names_a_variant = isinstance(answer, str) and (variants is None or answer in variants)
            if not isinstance(answer, bool) and not names_a_variant:
                others = f", or one of the variants {', '.join(variants)}" if variants else ""
                fields.refuse_at((user,), f"write true or false, with no quotes{others}")
        return dict(sorted(overrides.items()))

    @field_validator("groups", mode="before")
    @classmethod
    def _name_by_position(cls, groups: object) -> object:
        if not isinstance(groups, list | tuple):
            return groups
        return [
            {"id": f"group-{place}", **group} if isinstance(group, dict) else group
            for place, group in enumerate(groups, 1)
        ]

    @field_validator("groups")
    @classmethod
    def _groups_are_distinct_and_fit(
        cls, groups: tuple[Group, ...], info: ValidationInfo
    ) -> tuple[Group, ...]:
        seen = set()
        for index, group in enumerate(groups):
            if group.id in seen:
                fields.refuse_at((index, "id"), f"two groups have the id {group.id}: rename one")
            if problem := _too_fine(group.percent, info.data.get("bucketing")):
                fields.refuse_at((index, "percent"), problem)
            seen.add(group.id)
        return groups

    @field_validator("percent")
    @classmethod
    def _percent_fits(cls, percent: Decimal, info: ValidationInfo) -> Decimal:
        if problem := _too_fine(percent, info.data.get("bucketing")):
            raise ValueError(problem)
        return percent

    def document(self) -> dict[str, Any]:
        """Return the stored form: JSON with every default written out, so later defaults cannot alter it."""
        document = self.model_dump(mode="json")
        document["variants"] = {
            name: variant["weight"] if variant["value"] is True else variant
            for name, variant in document["variants"].items()
        }
        return document

    def __eq__(self, other: object) -> bool:
        """Compare as JSON, because Python holds `true` equal to 1 and a condition does not."""
        return isinstance(other, Flag) and self._canonical() == other._canonical()

    def __hash__(self) -> int:
        return hash(self._canonical())

    def _canonical(self) -> str:
        return json.dumps(self.document(), sort_keys=True)

    @property
    def finest_step(self) -> Decimal:
        return SCHEMES[self.bucketing].finest_step

    def splits(self) -> dict[str | None, Split]:
        """Return the splits by group id, in order of matching. The flag's own is last, under None."""
        salt = "" if self.bucketing == "sha256" else self.salt
        splits: dict[str | None, Split] = {}
        for group in self.groups:
            group_salt = group.id if self.bucketing == "java" else salt
            splits[group.id] = Split(group.id, group.percent, group_salt, group.bucket_by or self.bucket_by)
        splits[None] = Split(None, self.percent, salt, self.bucket_by)
        return splits

    def percent_of(self, group: str | None) -> Decimal:
        """Return a group's percentage, or the flag's own for None. An unknown group raises KeyError."""
        return self.splits()[group].percent

    def with_percent(self, group: str | None, percent: Decimal | float | str) -> "Flag":
        exact = fields.percentage(percent)
        if problem := _too_fine(exact, self.bucketing):
            raise ValueError(problem)
        if group is None:
            return self.model_copy(update={"percent": exact})
        if group not in self.splits():
            raise KeyError(group)
        groups = (
            each.model_copy(update={"percent": exact}) if each.id == group else each for each in self.groups
        )
        return self.model_copy(update={"groups": tuple(groups)})

    def fingerprint(self, group: str | None) -> dict[str, str]:
        """Return what must stay as it is for a ramp of this percentage to only add users."""
        return {
            "enabled": str(self.enabled).lower(),
            "killed": str(self.killed).lower(),
            "salt": self.salt,
            "bucketing": self.bucketing,
            "bucket_by": self.splits()[group].bucket_by or "the user id",
        }

    def keepers(self, group: str | None) -> tuple[str, ...]:
        """Return who still has the feature when this percentage is 0."""
        others = self.splits()
        del others[group]
        if self.killed or not self.enabled:
            return ()
        users = [user for user, answer in self.overrides.items() if answer]
        keepers = [f"override {user}" for user in users[:5]]
        if len(users) > 5:
            keepers.append(f"{len(users) - 5:,} more by override")
        for name, split in others.items():
            if split.percent:
                who = f"group {name}" if name else "users in no group"
                keepers.append(f"{who} ({split.percent}%)")
        return tuple(keepers)

    def reshuffled(self) -> "Flag":
        """Return the same flag with everyone in a new bucket."""
        if self.bucketing == "sha256":
            raise ValueError("sha256 bucketing ignores the salt: to reshuffle, change bucketing to murmur3")
        if self.bucketing == "java":
            raise ValueError(
                "under java bucketing groups ignore the salt, and the next salt would move everyone else "
                "by just one bucket: to reshuffle, change bucketing to murmur3"
            )
        found = re.fullmatch(r"(.*):v([0-9]{1,9})", self.salt, re.DOTALL)
        salt = f"{found[1]}:v{int(found[2]) + 1}" if found else f"{self.salt}:v2"
        return self.model_copy(update={"salt": fields.text(salt)})

    def who_is_in(self) -> str:
        """Say in one line who has the feature."""
        if self.killed or not self.enabled:
            return f"nobody (the flag is {'killed' if self.killed else 'disabled'})"
        parts = [f"{group.percent}% of group {group.id}" for group in self.groups if group.percent]
        if self.percent:
            everyone = "everyone else" if self.groups else "everyone"
            parts.append(f"{self.percent}% of {everyone}")
        if parts and self.rules:
            parts[-1] += ", among those who match the rules"
        forced_on = sum(map(bool, self.overrides.values()))
        forced_off = len(self.overrides) - forced_on
        if forced_on:
            parts.append(f"{_users(forced_on)} by override")
        if parts and forced_off:
            parts.append(f"but not {_users(forced_off)} overridden to off")
        return "; ".join(parts) or "nobody"

    def missing_percent_warning(self) -> str | None:
        """Return a warning if the flag was written with no `percent`, and so is at 100%."""
        if "percent" in self.model_fields_set or self.percent != 100:
            return None
        who = "EVERYONE who matches the rules" if self.rules else "EVERYONE"
        when = " once the flag is switched on" if self.killed or not self.enabled else ""
        only = "for the overrides alone" if any(self.overrides.values()) else "for nobody yet"
        return (
            f"{who} gets this feature{when}: a missing `percent` means 100%. "
            f"Write `percent: 0` {only}, or `percent: 100` if you mean it"
        )

    def warnings(self) -> list[str]:
        """Return a warning for whatever is allowed but is probably a mistake."""
        warnings = [
            f"bucketing by {path} is unwise: {why}"
            for path in dict.fromkeys(split.bucket_by for split in self.splits().values())
            for pattern, why in _POOR_BUCKETING_ATTRIBUTES.items()
            if path and _path_ends_in(pattern, path)
        ]
        warnings += [
            f"group {group.id} has no conditions, so it takes everyone and nothing after it applies"
            for group in self.groups
            if not group.match
        ]
        conditions = (*self.rules, *(each for group in self.groups for each in group.match))
        if any(each.op == "regex" and r"\C" in re.findall(r"\\.", each.value) for each in conditions):
            warnings.append(r"the JavaScript SDK cannot read a pattern with \C, and has the flag off: use .")
        if self.bucketing == "sha256" and self.salt not in ("", f"{self.key}:v1"):
            warnings.append("sha256 bucketing ignores the salt")
        if self.bucketing == "java":
            warnings.append("java bucketing is weak: flags and groups with similar salts pick the same users")
        return warnings


def _users(count: int) -> str:
    return "1 user" if count == 1 else f"{count:,} users"


def _path_ends_in(pattern: str, path: str) -> bool:
    """Return True if a path's last one or two parts match, as in `user.email` or `request.id`."""
    parts = re.sub(r"[^a-z.]", "", path.lower()).split(".")
    return any(re.fullmatch(pattern, "".join(parts[-count:])) for count in (1, 2))


def _too_fine(percent: Decimal, scheme: str | None) -> str | None:
    """Say so if a percentage is not a whole number of the scheme's buckets."""
    if scheme is None or not percent % SCHEMES[scheme].finest_step:
        return None
    step = SCHEMES[scheme].finest_step
    return f"{percent:f}% is finer than {scheme} bucketing can express: use a multiple of {step}%"
