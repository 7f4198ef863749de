"""A file that other programs watch and several workers rewrite."""

import contextlib
import errno
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from rollout_worker.sdk.disk import flock
from rollout_worker.stores.protocol import StoreError

LARGEST_FILE_BYTES = 16 * 2**20
_ATTEMPTS = 5
#: Nanoseconds past the old modification time, tried in turn: some file systems keep only whole seconds.
_NUDGES_NANOSECONDS = (10**6, 10**9, 2 * 10**9)


class FlagFile:
    def __init__(self, path: Path, lock_timeout: float) -> None:
        self.path, self._lock_timeout = path, lock_timeout

    def read(self) -> str:
        with self._failing("read"):
            return _text(self.path)

    def replaceable(self) -> bool:
        return os.access(self._target().parent, os.W_OK | os.X_OK)

    def rewrite(self, edit: Callable[[str], str], *, urgent: bool) -> None:
        """Replace the file with its edited text. Readers see the old text or the new, never a part."""
        with self._failing("replace"), _locked(self._target().parent, self._lock_timeout) as held:
            # A worker that froze while it held the lock must not hold up a rollback.
            if not held and not urgent:
                raise StoreError(f"{self.path} is being written by another process that has not finished")
            for _ in range(_ATTEMPTS):
                target = self._target()
                old = _text(target)
                new = edit(old)
                if new == old or _replace(target, old, new):
                    return
        raise StoreError(f"{self.path} keeps being changed by someone else")

    def _target(self) -> Path:
        return Path(os.path.realpath(self.path))

    @contextlib.contextmanager
    def _failing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except UnicodeError:
            raise StoreError(f"{self.path} is not UTF-8 text") from None
        except OSError as error:
            hint = ": mount its folder, not the file alone" if error.errno == errno.EBUSY else ""
            raise StoreError(f"cannot {verb} {self.path}: {error.strerror}{hint}") from None


def _text(path: Path) -> str:
    if not stat.S_ISREG(path.stat().st_mode):
        raise StoreError(f"{path} is not a file")
    with path.open("rb") as file:
        content = file.read(LARGEST_FILE_BYTES + 1)
    if len(content) > LARGEST_FILE_BYTES:
        raise StoreError(f"{path} is larger than {LARGEST_FILE_BYTES // 2**20} MB")
    return content.decode()


@contextlib.contextmanager
def _locked(folder: Path, timeout: float) -> Iterator[bool]:
    """Lock the folder, since each write makes a new file. Yield whether the lock was had in time."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with flock(descriptor, timeout) as held:
            yield held
    finally:
        os.close(descriptor)


def _replace(target: Path, old: str, new: str) -> bool:
    """Replace the file. Return False if someone who takes no lock has changed it since `old` was read."""
    descriptor, name = tempfile.mkstemp(dir=target.parent, prefix=".rollout-", suffix=".tmp")
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(new.encode())
            file.flush()
            os.fsync(descriptor)
        _take_over_from(target, draft)
        if _text(target) != old:
            return False
        draft.replace(target)
        return True
    finally:
        draft.unlink(missing_ok=True)


def _take_over_from(target: Path, draft: Path) -> None:
    """Give the draft the file's owner and permissions, and the later modification time that watchers need."""
    was, written = target.stat(), draft.stat().st_mtime_ns
    for owner in ((-1, was.st_gid), (was.st_uid, -1)):
        with contextlib.suppress(PermissionError):
            os.chown(draft, *owner)
    shutil.copystat(target, draft)
    for nudge in _NUDGES_NANOSECONDS:
        os.utime(draft, ns=(written, max(written, was.st_mtime_ns + nudge)))
        if draft.stat().st_mtime_ns > was.st_mtime_ns:
            return
    raise StoreError(f"cannot give {target} a later modification time, so its readers would miss the change")
