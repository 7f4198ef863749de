"""Writes a proposed schedule without losing a file that is there."""

import os
import shutil
from pathlib import Path

from rollout_worker.errors import BadInput


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse a path that could not be written, before any time is spent on a proposal."""
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir() raises on a name that is too long
        raise BadInput(f"{path} is a folder: give --output a file's name")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    if not os.path.isdir(path.parent):  # noqa: PTH112
        raise BadInput(f"there is no folder {path.parent}")
    if path.suffix.lower() == ".json":
        raise BadInput(f"the schedule is YAML, for the sake of its comments: name it {path.stem}.yaml")


def write_schedule(path: Path, text: str, overwrite: bool) -> None:
    try:
        if overwrite and path.is_file():
            _replace(path.resolve(), text)
        else:
            with path.open("w" if overwrite else "x", encoding="utf-8") as file:
                file.write(text)
    except FileExistsError:
        raise _exists(path) from None
    except OSError as error:
        raise BadInput(f"{path} cannot be written: {error.strerror}") from None


def _replace(path: Path, text: str) -> None:
    """Keep the old file until the new one is whole."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_text(text, encoding="utf-8")
        shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _exists(path: Path) -> BadInput:
    return BadInput(f"{path} exists already: add --force to overwrite it")
