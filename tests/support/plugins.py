import contextlib
import sys
import tomllib

from tests.manual.blocks import BLOCKS


@contextlib.contextmanager
def installed_plugin(page, folder, monkeypatch):
    """Lay out a page's plug-in and its entry point as an installer would. Yield its `type`."""
    blocks = [each for each in BLOCKS if each.page == page]
    [code] = [each.text for each in blocks if each.language == "python"]
    [project] = [tomllib.loads(each.text)["project"] for each in blocks if "[project]" in each.text]
    [(group, points)] = project["entry-points"].items()
    [(name, target)] = points.items()
    module = target.partition(":")[0]
    (folder / f"{module}.py").write_text(code)
    metadata = folder / f"{module}-{project['version']}.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    (metadata / "entry_points.txt").write_text(f"[{group}]\n{name} = {target}\n")
    monkeypatch.syspath_prepend(folder)
    yield name
    sys.modules.pop(module, None)
