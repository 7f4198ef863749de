"""The manual names only what exists, and all that exists. Each of its code blocks has a test."""

import ast
import json
import re
import shlex
import tomllib

import pytest
from typer.main import get_command

from rollout_worker.cli.app import app
from rollout_worker.schedule.model import Schedule
from rollout_worker.settings import Settings
from tests.manual.blocks import ENTRIES, PAGES, ROOT, UNCOVERED, NotRun, RunBy

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@every_page
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
        assert not anchor or anchor in map(anchor_of, headings), anchor


@every_page
def test_every_command_and_option_exists(page):
    for line in re.findall(r"(?:`|^|^\$ |exec web )rollout ([a-z][^`\n]*)", PAGES[page], re.MULTILINE):
        command, words = get_command(app), shlex.split(line, comments=True)
        while words and words[0] != "--help" and hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        options = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= {*options, "--help"}, line


def test_every_code_block_is_run_by_a_test_or_is_listed_as_not_run():
    assert list(map(str, UNCOVERED)) == [], "list each in tests/manual/blocks.py"


@pytest.mark.parametrize("entry", ENTRIES, ids=str)
def test_the_list_of_code_blocks_is_true(entry):
    assert len(entry.blocks) == entry.count
    if isinstance(entry, RunBy):
        file, name = entry.test.split("::")
        assert f"def {name}(" in (ROOT / "tests" / file).read_text()
    if isinstance(entry, NotRun):
        assert entry.admitted_as in PAGES[ROOT / "docs/README.md"].partition("## What was never run")[2]


def test_the_index_has_every_page():
    index = ROOT / "docs/README.md"
    pages = [page.name for page in PAGES if page.parent == index.parent and page != index]
    assert [name for name in pages if f"]({name})" not in PAGES[index]] == []


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_every_path_that_is_named_exists(page):
    paths = re.findall(r"`(?!rollout_worker)([\w/-]+(?:/|\.py|\.md))`", PAGES[ROOT / page])
    outside = ("tests/", "docs/", "sdk-js/")
    folders = {path: ROOT if path.startswith(outside) else ROOT / "rollout_worker" for path in paths}
    assert paths and [path for path, folder in folders.items() if not (folder / path).exists()] == []


def strings_in(path):
    """Yield the text of a module's strings, without its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
            yield node.value


def test_every_message_that_is_looked_up_is_in_the_code():
    rows = re.findall(r"^\| (?!message|---)(.*?) \|", PAGES[ROOT / "docs/errors.md"], re.MULTILINE)
    code = "\0".join(text for path in ROOT.glob("rollout_worker/**/*.py") for text in strings_in(path))
    assert rows and [row for row in rows if row.strip("`") not in code] == []


def test_the_packages_the_images_and_the_upgrade_page_have_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    manifest = (ROOT / "deploy/kubernetes/rollout.yaml").read_text()
    assert set(re.findall(r"image: .*:(.*)", manifest)) == {version}
    assert json.loads((ROOT / "sdk-js/package.json").read_text())["version"] == version
    assert PAGES[ROOT / "docs/upgrading.md"].startswith(f"# Upgrading to {version.rpartition('.')[0]}\n")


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
