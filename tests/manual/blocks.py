"""Every fenced block in the manual, and what runs it. `tests/test_docs.py` fails if a block has nothing."""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {
    path: path.read_text()
    for path in [*sorted(ROOT.glob("*.md")), ROOT / "sdk/README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@dataclass(frozen=True)
class Block:
    page: str
    language: str
    text: str

    def __str__(self):
        return f"{self.page}: {self.text.splitlines()[0][:50]}"


def blocks_in(page, markdown):
    fenced = re.findall(r"^ *(```|~~~)(\w*).*?\n(.*?)^ *\1", markdown, re.DOTALL | re.MULTILINE)
    return [Block(page, language, text) for _, language, text in fenced]


BLOCKS = [block for path, text in PAGES.items() for block in blocks_in(str(path.relative_to(ROOT)), text)]


@dataclass(frozen=True)
class Entry:
    """Stands for the blocks of `page` that hold the text `holding`. There must be `count` of them."""

    page: str
    holding: str
    count: int = 1

    def matches(self, block):
        return block.page == self.page and self.holding in block.text

    @property
    def blocks(self):
        return list(filter(self.matches, BLOCKS))

    @property
    def text(self):
        [block] = self.blocks
        return block.text

    def __str__(self):
        return f"{self.page}: {self.holding}"


@dataclass(frozen=True, kw_only=True)
class Shell(Entry):
    """Bash runs the block between `before` and `after`, and the output must match `prints`.

    A block in another language is saved as `example.LANGUAGE`. Beside it is `checkout.yaml`, a schedule for
    a healthy service in a real Prometheus. A web server runs if the block has its address.
    """

    prints: str
    before: str = ""
    after: str = ""


@dataclass(frozen=True, kw_only=True)
class RunBy(Entry):
    """A test under `tests/` reads the block from the page and runs it."""

    test: str


@dataclass(frozen=True, kw_only=True)
class NotRun(Entry):
    """It cannot run in a test. docs/README.md must name `admitted_as` among what was never run."""

    admitted_as: str


@dataclass(frozen=True)
class Output(Entry):
    """It illustrates what a command prints, and holds nothing to run."""


_STARTED = "rollout start checkout.yaml"
_COMPLETED = """
echo '{flag: checkout-v2, check_every: 1s, steps: [{percent: 100, hold: 1s}],
  guards: [{name: up, type: query, query: vector(1), min: 1}]}' > quick.yaml
command rollout run quick.yaml
"""
_MIDDLEWARE = "sdk/test_recipes.py::test_the_middleware_counts_beside_the_applications_own_metrics"
_FIRST_LINES = "sdk/test_manual.py::test_the_first_lines_find_the_flag_with_no_settings"
_FLAG_COMMANDS = "sdk/test_manual.py::test_the_commands_print_what_is_shown"
_PLUGIN = "stores/test_registry.py::test_the_manuals_plugin_loads_through_its_entry_point_and_ramps"
_QUICK_START = "manual/test_first_steps.py::test_the_quick_start_finds_the_cohorts_and_takes_the_first_step"
_FIRST_SCREEN = "manual/test_first_steps.py::test_the_readmes_schedule_prints_the_rollback_that_is_shown"
_INSTALL = "manual/test_blocks.py::test_each_pip_command_installs_the_sdk"
_TRACES = "metrics/test_traces.py::test_the_manuals_view_counts_each_request_once_in_the_cohort_of_its_trace"
_NODE = "e2e/test_javascript.py::"
_GUARD_TYPE = "manual/test_schedules.py::test_the_manuals_guard_type_is_one_new_file"

# fmt: off
ENTRIES = [
    RunBy("README.md", "type: error_rate", test=_FIRST_SCREEN),
    RunBy("README.md", "rolled back 5%", test=_FIRST_SCREEN),
    NotRun("README.md", "make demo", admitted_as="`make`"),
    RunBy("README.md", "pip install", test=_INSTALL),
    RunBy("README.md", "metrics.track", test=_QUICK_START),
    RunBy("README.md", "rollout init", test=_QUICK_START),
    Shell("sdk/README.md", "FlagClient", before=f"{_STARTED}; rollout flags set checkout-v2 100",
          after="echo 'print(new_checkout)' >> example.python; python example.python", prints="True\n$"),
    RunBy("docs/alerts.md", "receivers:", test="web/test_alertmanager.py::"
          "test_on_the_documented_route_a_second_flag_does_not_wait_for_the_first_ones_group"),
    Shell("docs/api.md", "/pause", before=_STARTED, prints='"state": ?"paused"'),
    Shell("docs/api.md", '"preset": "fast"', prints='"outcome": ?"started"'),
    RunBy("CONTRIBUTING.md", "TolerantGuard", test=_GUARD_TYPE),
    Shell("docs/ci.md", "export ROLLOUT_SERVER_URL", after="rollout audit --json",
          before="mkdir schedules; cp checkout.yaml schedules/checkout-v2.yaml; rollout worker &",
          prints='"actor": ?"ci"'),
    RunBy("docs/ci.md", "runs-on", test="cli/test_remote.py::"
          "test_the_manuals_recipe_validates_on_a_pull_request_and_starts_on_merge"),
    RunBy("docs/cohorts.md", "SGIMiddleware", 2, test=_MIDDLEWARE),
    RunBy("docs/cohorts.md", "MultiProcessCollector", test=_MIDDLEWARE),
    RunBy("docs/cohorts.md", "node:crypto",
          test="sdk/test_recipes.py::test_the_slice_in_another_language_is_the_same"),
    Shell("docs/cohorts.md", "canary: 'checkout_v2", prints='"ok": ?true',
          after="echo 'extends: own-metrics.yaml' >> example.yaml; rollout check example.yaml --json"),
    NotRun("docs/deploy.md", "useradd", admitted_as="`useradd`"),
    RunBy("docs/deploy.md", "database_url =",
          test="deploy/test_deploy.py::test_the_units_commands_run_on_the_manuals_settings"),
    NotRun("docs/deploy.md", "systemctl", admitted_as="`systemctl`"),
    NotRun("docs/deploy.md", "kubectl", admitted_as="`kubectl`"),
    NotRun("docs/deploy.md", "docker compose", admitted_as="`docker compose`"),
    Shell("docs/dry-runs.md", "rollout check", prints="errors"),
    Shell("docs/dry-runs.md", "rollout backtest", prints="advanced"),
    RunBy("docs/environments.md", "checkout", 3, test="manual/test_environments.py::"
          "test_production_waits_for_staging_and_says_why"),
    RunBy("docs/flags.md", "flags.yaml", 2, test=_FLAG_COMMANDS),
    Shell("docs/init.md", "rollout init", before="rm checkout.yaml", prints="Wrote checkout.yaml. Read it"),
    RunBy("docs/migrating.md", "istio_requests_total", 3,
          test="manual/test_schedules.py::test_a_template_passes_a_healthy_service_and_rolls_back_a_fault"),
    RunBy("docs/notifications.md", "def is_genuine",
          test="notify/test_senders.py::test_the_manuals_check_accepts_a_message_and_no_forgery_or_replay"),
    Shell("docs/ofrep.md", "curl", before=_STARTED, prints='"cohort": ?"off"'),
    Shell("docs/ofrep.md", "ROLLOUT_OFREP_ORIGINS", prints="example', 'http://localhost:3000'",
          after="python -c 'import rollout_worker.settings as s; print(s.load_settings().ofrep_origins)'"),
    Shell("docs/on-call.md", "rollout rollback", before=_STARTED, prints="Rolled back.*carts are vanishing"),
    Output("docs/on-call.md", "3 minutes ago"),
    Shell("docs/on-call.md", "rollout pause", before=_STARTED, after="rollout audit",
          prints="paused.* frozen.* unfrozen"),
    Shell("docs/on-call.md", "rollout promote", before=_STARTED, after="rollout audit",
          prints="Running at 1%.*promoted.*skipped the evidence at 0%. the launch is at noon"),
    Shell("docs/on-call.md", "rollout audit", before=f"{_STARTED}; rollout rollback checkout-v2",
          after="rollout status checkout-v2 --json", prints='"rolled_back".*"state": ?"pending"'),
    Shell("docs/operations.md", "--verify", before=_STARTED, prints='is whole.*"checkout-v2","started"'),
    RunBy("docs/operations.md", "pg_dump",
          test="manual/test_blocks.py::test_both_backups_hold_the_audit_log"),
    Shell("docs/operations.md", "flags publish", before=_STARTED, after="rollout audit --json",
          prints='"frozen".*"flags_published"'),
    Shell("docs/removing.md", "flags show", before=_COMPLETED, prints="Completed.*percent\"?: 100"),
    NotRun("docs/results.md", "make bench-decisions", admitted_as="`make`"),
    RunBy("docs/sdk-js.md", "npm pack", test=f"{_NODE}test_the_manuals_first_lines_find_the_flag"),
    RunBy("docs/sdk-js.md", "console.log", 2, test=f"{_NODE}test_the_manuals_first_lines_find_the_flag"),
    RunBy("docs/sdk-js.md", "RequestMetrics", 2,
          test=f"{_NODE}test_the_manuals_middleware_exports_exactly_pythons_series"),
    RunBy("docs/sdk.md", "pip install", test=_INSTALL),
    RunBy("docs/sdk.md", "flags.variant", test=_FIRST_LINES),
    RunBy("docs/sdk.md", "RolloutProvider", test=_FIRST_LINES),
    RunBy("docs/sources.md", "[sources.", 4,
          test="metrics/test_sources.py::test_the_manuals_settings_open_every_source"),
    RunBy("docs/sources.md", "CREATE VIEW", test=_TRACES),
    RunBy("docs/sources.md", "source: events", test=_TRACES),
    RunBy("docs/sources.md", "RedisRequests", 2,
          test="metrics/test_contract.py::test_each_request_is_counted_once_in_its_cohort"),
    RunBy("docs/stores.md", "[stores.", 8,
          test="stores/test_registry.py::test_the_manuals_settings_open_every_store"),
    RunBy("docs/stores.md", "fractional", test="stores/test_registry.py::test_the_manuals_flagd_file_ramps"),
    RunBy("docs/stores.md", "RedisFlags", 2, test=_PLUGIN),
    RunBy("docs/sdk.md", "override", test="sdk/test_manual.py::test_the_example_of_a_unit_test_passes"),
    RunBy("docs/successes.md", "def on_cart",
          test="manual/test_successes.py::test_a_flag_that_only_halves_conversion_is_rolled_back"),
    RunBy("docs/successes.md", "@app.task",
          test="manual/test_successes.py::test_a_celery_worker_whose_new_path_fails_is_rolled_back"),
    RunBy("docs/tutorial.md", "", 12,
          test="manual/test_first_steps.py::test_the_tutorial_rolls_back_and_then_completes"),
]
# fmt: on

_UNLISTED = [block for block in BLOCKS if not any(entry.matches(block) for entry in ENTRIES)]
#: These two kinds need no entry: each schedule must pass `rollout check`, and each settings file must load.
SCHEDULES = [block for block in _UNLISTED if block.language == "yaml" and block.text.startswith("flag:")]
SETTINGS = [block for block in _UNLISTED if block.language == "toml"]
UNCOVERED = [block for block in _UNLISTED if block not in SCHEDULES + SETTINGS]
