"""Runs the manual's commands in bash, as a reader would."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

_PRELUDE = """
set -eo pipefail
curl() { command curl --silent --show-error --fail-with-body --noproxy '*' --max-time 60 "$@"; }
exits() { local status=0; "${@:2}" || status=$?; [ "$status" = "$1" ]; }
"""
#: For schedules that take days. `rollout run` must reach its first step, and is then stopped.
STOP_AT_FIRST_STEP = """
rollout() {
  if [ "$1" != run ]; then command rollout "$@"; return; fi
  (exec rollout "$@" > run.log 2>&1) &
  local run=$!
  until grep -qs advanced run.log; do kill -0 $run || { cat run.log; return 1; }; sleep 0.2; done
  kill $run; wait $run || true; cat run.log
}
"""


def as_commands(block):
    """Return a shell block as it is. Any other becomes a command that saves it, by its first line's name."""
    if block.language == "sh":
        return re.sub(r"^(.*?) +# exits (\d)$", r"exits \2 \1", block.text, flags=re.MULTILINE)
    named = re.match(r"# (\S+\.\w+)\n", block.text)
    return f"cat > {named[1] if named else f'example.{block.language}'} <<'EOF'\n{block.text}EOF\n"


def bash(script, folder, replace=None, through=(), **variables):
    """Run a script with the test's own addresses in place of the manual's, and return all that it printed."""
    for written, ours in (replace or {}).items():
        script = script.replace(written, ours)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            [*through, "bash", "-c", _PRELUDE + script],
            cwd=folder,
            env={**os.environ, "PATH": path, **variables},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(270)
        finally:
            with contextlib.suppress(ProcessLookupError):  # and whatever it left in the background
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        output.seek(0)
        printed = output.read()
    assert process.returncode == 0 and "Traceback" not in printed, printed
    return printed


def assert_prints(shown, printed):
    """Each line that the manual shows must be printed, in order. Only measured numbers may differ."""
    rest = _without_numbers(printed)
    for line in filter(None, map(_without_numbers, shown.splitlines())):
        assert line in rest, f"{line!r} is missing from:\n{printed}"
        rest = rest.partition(line)[2]


def _without_numbers(text):
    text = re.sub(r"\d+ seconds? ago", "a moment ago", " ".join(text.split()))
    steps = r"\d+% (?:->|to) \d+%"
    return re.sub(rf"({steps})|\d+(?:[.,:]\d+)*", lambda found: found[1] or "N", text)
