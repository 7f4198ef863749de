"""Imports the guards and engine of an earlier commit, beside today's."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from benchmarks.decisions.product import Engine

RELEASED_COMMIT = "10923b9"
REPOSITORY = Path(__file__).resolve().parents[2]
_PACKAGE = "released_worker"


def git(*arguments: str, repository: Path = REPOSITORY) -> bytes:
    try:
        command = ["git", "-C", str(repository), *arguments]
        return subprocess.run(command, capture_output=True, check=True, timeout=60).stdout
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
        raise ValueError(f"git {arguments[0]} failed: {said or error}") from None


@cache
def released_engine(commit: str = RELEASED_COMMIT, repository: Path = REPOSITORY) -> Engine:
    """Copy the commit's package under another name, so that both versions can be imported at once."""
    archive = git("archive", commit, "rollout_worker", repository=repository)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        for member in files:
            if member.name.endswith(".py") and (file := files.extractfile(member)):
                path = Path(folder, member.name.replace("rollout_worker", _PACKAGE))
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(file.read().replace(b"rollout_worker", _PACKAGE.encode()))
        sys.path.insert(0, folder)
        try:
            for module in Path(folder, _PACKAGE, "engine").glob("[a-z]*.py"):  # while the files are there
                importlib.import_module(f"{_PACKAGE}.engine.{module.stem}")
            return Engine(_PACKAGE)
        finally:
            sys.path.remove(folder)
