"""Seeded flags and contexts with the Python evaluator's answers, to which every other SDK is held.

`python -m tests.evaluator.random_cases SEED` prints a new file for cases/. Each line is one flag:
{"flag", "ramped", "cases": [{"context", "bucket_by", "answer"}]}. Whole numbers may exceed 2^53.
"""

import json
import random
import sys

from rollout_worker.evaluator.bucketing import SCHEMES
from rollout_worker.evaluator.compiled import CompiledFlag
from rollout_worker.evaluator.context import ID_ATTRIBUTES
from rollout_worker.evaluator.evaluate import evaluate_compiled
from rollout_worker.evaluator.flag import Flag
from rollout_worker.evaluator.operators import OPERATORS

# fmt: off
TEXTS = ["", " ", "US", "us", "pro", "pro ", "a.b", "1", "true", "é", "e\u0301", "ß", "İ", "\u212a", "中文",
         "😀", "a😀b", "\uffff", "line\nbreak", "end\n", "__proto__", "qa@shop.example", "\u0663", "\u00a0",
         "aéb"]
NUMBERS = [0, 1, -1, 1.0, -0.0, 2.5, 0.1, 10, 2**31, 2**53 - 1, 2**53, 2**53 + 1, -(2**53) - 1, 2**64,
           10**22, 1e22, 1e23, 10**23, 1e308, 10**400, 5e-324]
SPELLED = ["0", "-0", "+1", "01", "1.", ".5", "2.50", "1e1", "1E+22", "9007199254740993",
           "9007199254740993.0"]
NOT_NUMBERS = [" 1", "1\n", "0x10", "1_000", "1,5", "Infinity", "NaN", "1e999", "9" * 301, "9" * 400]
VERSIONS = ["1", "1.2", "1.2.0", "v1.2.3", "V1.10.0", "01.2.3", "1.2.3+build.5", "1.2.3-0", "1.2.3-2",
            "1.2.3-10", "1.2.3-alpha", "1.2.3-Beta", "1.2.3-alpha.1", "1.2.3-alpha.beta", "1.2.3-1a",
            "1.2.3--", "9007199254740992.0", "9007199254740993.0"]
NOT_VERSIONS = ["1.2.3.4", "1.2.", "1.2.3-", "1.2.3\n", "1.2.3-" + "a" * 251]
PATTERN_PARTS = ["a", "b", "US", "pro", ".", r"\.", "^", "$", r"\A", r"\z", r"\b", r"\B", r"\d", r"\D",
                 r"\w", r"\W", r"\s", r"\S", r"\pL", r"\p{Han}", r"\PL", r"\p{^Lu}", "[a-z]", "[^a]",
                 "[[:alpha:]]", "[[:^digit:]]", "é", "😀", "ß", "k", r"\x{1F600}", r"\n", r"\Qa.b\E", "(a|)",
                 "(?:(?:a+)+)", "(?P<n>1)", "(?<n>1)", "[(?<n>]", "|", "{", "[]a]", r"\101"]
ODD_IDS = ["", " ", " u_1", "U_1", "0", "é", "e\u0301", "用户", "😀", "\ud83d", "a\udc00b", "\udc00\ud83d",
           "a\0b", "\x7f\x80", "\ufeffu", "__proto__", "constructor", "x" * 300, 0, -7, 42, 42.0, 2.5, 1e21,
           2**53 + 1, 2**64, 10**600, True, False, None, [], ["u"], {"id": "u"}]
NAMES = ["a", "b", "B", "9", "10", "__proto__", "é", "\uff41", "😀"]
# fmt: on
ATTRIBUTES = ["plan", "n", "org.key", "org.size.seats", "constructor", "__proto__", "tags.length", "user_id"]
BUCKET_BY = [None, None, None, "account_id", "org.key"]
SCALARS = [*TEXTS, *NUMBERS, *SPELLED, True, False]
ANYTHING = [*SCALARS, *NOT_NUMBERS, *VERSIONS, *NOT_VERSIONS, "\ud83d", "a\udc00", None, [], {}]
CARRIED = [True, False, None, 0, 2.5, "", "red", [1, "a"], {"columns": {"n": 2}}]


def lines(seed, flags, contexts_each):
    luck = random.Random(seed)
    for number in range(flags):
        flag = _flag(luck, number)
        ramped = luck.choice([None, *flag.splits()])
        compiled, cases = CompiledFlag(flag, ramped), []
        for _ in range(contexts_each):
            context, by = _context(luck, flag), luck.choice([None] * 9 + ["device", "org.key"])
            cases.append({"context": context, "bucket_by": by, "answer": answer(compiled, context, by)})
        yield json.dumps({"flag": flag.document(), "ramped": ramped, "cases": cases}, separators=(",", ":"))


def answer(compiled, context, bucket_by):
    result = evaluate_compiled(compiled, context, bucket_by=bucket_by)
    names = ("enabled", "value", "reason", "variant", "cohort", "bucket", "group")
    return {**{name: getattr(result, name) for name in names}, "slice": compiled.slice(context, bucket_by)}


def _flag(luck, number):
    scheme = list(SCHEMES)[number % len(SCHEMES)]
    buckets, names = SCHEMES[scheme].buckets, luck.sample(NAMES, luck.choice([0, 0, 1, 2, 4]))
    cuts = [0, *sorted(luck.choice([50_000, luck.randrange(100_001)]) for _ in names[1:]), 100_000]

    def part(conditions):
        share = luck.choice([0, buckets, luck.randrange(buckets), luck.randrange(buckets)])
        return {"percent": share * 100 / buckets, "bucket_by": luck.choice(BUCKET_BY), **conditions}

    users = luck.sample(["u_1", "u_2", "42", "é", "__proto__", str(2**64)], luck.choice([0, 0, 3]))
    operator = list(OPERATORS)[number // len(SCHEMES) % len(OPERATORS)]
    written = {
        "key": f"{luck.choice(['checkout', 'é', '😀', 'a:b'])}-{number}",
        "bucketing": scheme,
        "killed": luck.random() < 0.03,
        "enabled": luck.random() > 0.03,
        **({"salt": luck.choice(TEXTS)} if luck.random() < 0.5 else {}),
        "variants": {
            name: {"weight": (end - start) / 1000, "value": luck.choice([True, luck.choice(CARRIED)])}
            for name, start, end in zip(names, cuts, cuts[1:], strict=False)
        },
        "overrides": {user: luck.choice([True, False, *names]) for user in users},
        "groups": [
            part(
                {
                    "id": name,
                    "match": [_condition(luck, operator) for _ in range(luck.choice([0, 1, 1, 1, 2]))],
                }
            )
            for name in luck.sample(NAMES, luck.choice([0, 1, 3]))
        ],
    }
    # Every operator has a turn as the one rule under every scheme, and then a turn in groups alone.
    has_rule = number // (len(SCHEMES) * len(OPERATORS)) % 2 == 0
    return Flag.model_validate(part({**written, "rules": [_condition(luck, operator)] if has_rule else []}))


def _condition(luck, operator):
    if luck.random() < 0.1:
        operator = luck.choice(list(OPERATORS))
    if operator in ("in", "not_in"):
        value = luck.sample(SCALARS, luck.randrange(6))
    elif operator in ("gt", "gte", "lt", "lte"):
        value = luck.choice(NUMBERS + SPELLED)
    elif operator == "regex":
        parts = luck.sample(PATTERN_PARTS, luck.randint(1, 3))
        repeats = ["", "", "", "*", "+", "?", "{2}", "+?"]
        value = luck.choice(["", "", "(?i)", "(?s)", "(?m)"]) + "".join(
            each if each == "|" else each + luck.choice(repeats) for each in parts
        )
    elif operator.startswith("version"):
        value = luck.choice(VERSIONS)
    else:
        value = luck.choice(TEXTS if operator.endswith("with") else SCALARS)
    return {"attr": luck.choice(ATTRIBUTES), "op": operator, "value": value}


def _context(luck, flag):
    def some_id():
        usual = f"user-{luck.randrange(10 ** luck.randint(1, 9))}"
        return luck.choice([usual, usual, luck.choice(ODD_IDS), luck.choice([*flag.overrides, 42, 2**64])])

    context = {name: some_id() for name in luck.sample(ID_ATTRIBUTES, luck.choice([0, 1, 1, 1, 2]))}
    for path in ("account_id", "org.key", "device"):
        if luck.random() < 0.7:
            _put(luck, context, path, some_id())
    for condition in (*flag.rules, *(each for group in flag.groups for each in group.match)):
        if luck.random() < 0.9:
            _put(luck, context, condition.attr, _near(luck, condition))
    return context


def _near(luck, condition):
    """Return a value that has a fair chance of matching, or of only just failing."""
    wanted, op = condition.value, condition.op
    wanted = luck.choice(wanted or [0]) if isinstance(wanted, tuple) else wanted
    if op == "regex":
        near = luck.choice(TEXTS) + luck.choice(["", luck.choice(TEXTS), "\ud83d"])
    elif op.startswith("version"):
        near = luck.choice(VERSIONS)
    elif op in ("gt", "gte", "lt", "lte"):
        near = luck.choice(NUMBERS + SPELLED)
    else:
        near = luck.choice([str(wanted), f"{wanted}x", f"x{wanted}", [wanted, None], luck.sample(SCALARS, 3)])
    return luck.choice([wanted, near, near, luck.choice(ANYTHING)])


def _put(luck, context, path, value):
    """Set an attribute under its whole name, or in nested mappings."""
    *outer, name = [path] if luck.random() < 0.3 else path.split(".")
    for part in outer:
        context = context.setdefault(part, luck.choice([{}] * 8 + [["a"], "text"]))
        if not isinstance(context, dict):
            return
    context[name] = value


if __name__ == "__main__":
    print(*lines(int(sys.argv[1]), flags=112, contexts_each=12), sep="\n")
