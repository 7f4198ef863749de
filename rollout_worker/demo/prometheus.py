"""Finds a Prometheus to run: the one on PATH, or else Debian's, unpacked without being installed."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs

from rollout_worker.errors import Failure

_ADVICE = (
    "the demo needs Prometheus on PATH. Install it with `brew install prometheus`, `apt install prometheus` "
    "or `dnf install prometheus`, or download it from prometheus.io"
)


def find_prometheus(tell: Callable[[str], None]) -> str:
    kept = platformdirs.user_cache_path("rollout-worker") / "prometheus"
    if found := shutil.which("prometheus") or shutil.which(kept):
        return str(found)
    if not (shutil.which("apt-get") and shutil.which("dpkg")):
        raise Failure(_ADVICE)
    tell(f"No prometheus on PATH: unpacking Debian's package to {kept}")
    try:
        kept.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=kept.parent) as scratch:
            _unpack(Path(scratch)).replace(kept)
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or str(error)).strip().split("\n")[-1]
        raise Failure(f"{_ADVICE}\nDebian's package could not be had: {said}") from None
    return str(kept)


def _unpack(scratch: Path) -> Path:
    def run(*command: str) -> None:
        subprocess.run(command, cwd=scratch, check=True, capture_output=True, text=True, timeout=300)

    # With package lists of its own, this needs no root and changes nothing on the machine.
    (scratch / "lists" / "partial").mkdir(parents=True)
    apt = ("apt-get", "-qq", "-o", f"Dir::State::Lists={scratch}/lists", "-o", f"Dir::Cache={scratch}")
    run(*apt, "update")
    run(*apt, "download", "prometheus")
    for package in scratch.glob("prometheus_*.deb"):
        run("dpkg", "-x", package.name, "unpacked")
    return scratch / "unpacked/usr/bin/prometheus"
