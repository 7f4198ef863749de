"""The manual names only what exists, and all that exists."""

import re
import shlex
from pathlib import Path

import pytest
from typer.main import get_command

from rollout_worker.cli.app import app
from rollout_worker.schedule.load import load_schedule
from rollout_worker.schedule.model import Schedule
from rollout_worker.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)


@every_page
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
        assert not anchor or anchor in [each.lower().replace(" ", "-") for each in headings], anchor


@every_page
def test_every_command_and_option_exists(page):
    for line in re.findall(r"(?:`|^|^\$ |exec web )rollout ([a-z][^`\n]*)", PAGES[page], re.MULTILINE):
        command, words = get_command(app), shlex.split(line, comments=True)
        while words and hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        options = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= options, line


def test_every_schedule_in_it_is_valid(tmp_path):
    examples = [
        text
        for page in PAGES.values()
        for text in re.findall(r"```yaml\n(flag:.*?guards:.*?)```", page, re.DOTALL)
        if "```" not in text
    ]
    for text in examples:
        (tmp_path / "example.yaml").write_text(text)
        assert load_schedule(tmp_path / "example.yaml")[1] == []
    assert len(examples) >= 2


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("operations.md", Settings.model_fields),
        ("schedules.md", Schedule.model_fields),
        ("commands.md", [f"rollout {name}" for name in get_command(app).commands]),
    ],
    ids=["settings", "keys", "commands"],
)
def test_nothing_is_left_out(page, names):
    assert [name for name in names if f"`{name}" not in PAGES[ROOT / "docs" / page]] == []
