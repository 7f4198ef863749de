"""The `rollout` command as a real process."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile

from tests.support.servers import wait_for

ROLLOUT = (sys.executable, "-m", "rollout_worker")


def rollout(*arguments, command=ROLLOUT, **options):
    done = subprocess.run(
        [*command, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def rollout_json(*arguments):
    return json.loads(rollout(*arguments, "--json").stdout)


class Running:
    """In the background, with both outputs in one file."""

    def __init__(self, *arguments, command=ROLLOUT, env=None, cwd=None):
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            [*command, *map(str, arguments)],
            stdout=self._file,
            stderr=self._file,
            env={**os.environ, **(env or {})},
            cwd=cwd,
        )

    @property
    def output(self):
        size = os.fstat(self._file.fileno()).st_size
        return os.pread(self._file.fileno(), size, 0).decode(errors="replace")

    def says(self, text):
        wait_for(lambda: text in self.output or self.process.poll() is not None, 120, lambda: self.output)
        assert text in self.output, self.output

    def finish(self):
        wait_for(lambda: self.process.poll() is not None, 180, lambda: self.output)
        assert "Traceback" not in self.output, self.output
        return self.process.returncode

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.finish()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(15)
        self.process.kill()
        self.process.wait()
        self._file.close()
