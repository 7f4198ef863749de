"""The four ways of turning an id into a bucket. Changing any of them moves every user."""

import hashlib
import struct
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

from mmh3 import mmh3_32_uintdigest

from rollout_worker.evaluator.context import id_text

Hasher = Callable[[str], int]

VARIANT_BUCKETS = 100_000
SLICES = 16
#: The slice of a request that has no id.
NO_SLICE = "none"


def utf8(text: str) -> bytes:
    """Encode text as UTF-8, allowing half a surrogate pair.

    JSON can carry one, and such an id needs a bucket too.
    """
    return text.encode("utf-8", "surrogatepass")


def _murmur3(flag_key: str, salt: str) -> Hasher:
    prefix = utf8(f"{salt}:")
    return lambda unit_id: mmh3_32_uintdigest(prefix + utf8(unit_id)) % 10_000


def _sha256(flag_key: str, salt: str) -> Hasher:
    suffix = utf8(f":{flag_key}")
    return lambda unit_id: int.from_bytes(hashlib.sha256(utf8(unit_id) + suffix).digest()) % 100


def _sha1(flag_key: str, salt: str) -> Hasher:
    prefix = utf8(f"{salt}.{flag_key}.")

    def hasher(unit_id: str) -> int:
        return int(hashlib.sha1(prefix + utf8(unit_id), usedforsecurity=False).hexdigest()[:15], 16) % 100_000

    return hasher


def _java(flag_key: str, salt: str) -> Hasher:
    def hasher(unit_id: str) -> int:
        code = 0
        for (unit,) in struct.iter_unpack(">H", f"{unit_id}:{salt}".encode("utf-16-be", "surrogatepass")):
            code = (31 * code + unit) & 0xFFFFFFFF
        return min(code, 2**32 - code) % 100  # the absolute value of the signed 32-bit number

    return hasher


@dataclass(frozen=True)
class Scheme:
    """One way of hashing ids into a fixed number of buckets."""

    buckets: int
    #: Given the flag's key and the salt.
    hasher: Callable[[str, str], Hasher]

    @property
    def finest_step(self) -> Decimal:
        return Decimal(100) / self.buckets

    def threshold(self, percent: Decimal) -> int:
        """Return the first bucket that is outside this percentage."""
        return int(percent * self.buckets / 100)


SCHEMES = {
    "murmur3": Scheme(10_000, _murmur3),
    "sha256": Scheme(100, _sha256),
    "sha1": Scheme(100_000, _sha1),
    "java": Scheme(100, _java),
}


def bucket(scheme: str, flag_key: str, salt: str, unit_id: object) -> int:
    """Return the bucket of an id, from 0 to the scheme's number of buckets less one."""
    if scheme not in SCHEMES:
        raise ValueError(f"unknown bucketing scheme {scheme!r}: use one of {', '.join(SCHEMES)}")
    text = f"{unit_id:d}" if type(unit_id) in (int, bool) else id_text(unit_id)
    if text is None:
        raise ValueError(f"this {type(unit_id).__name__} cannot be an id: pass its text")
    return SCHEMES[scheme].hasher(flag_key, salt)(text)


def variant_bucket(flag_key: str, salt: str, unit_id: str) -> int:
    """Return the bucket that picks an id's variant.

    It is independent of the bucket that decides who is in, so a ramp never changes anyone's variant.
    """
    digest = hashlib.sha256(b"\0".join([b"variant", utf8(flag_key), utf8(salt), utf8(unit_id)])).digest()
    return int.from_bytes(digest[:8]) % VARIANT_BUCKETS


def slice_of(unit_id: str | None) -> str:
    """Return the id's slice as a label value, "0" to "15". No flag, salt or percentage affects it."""
    if unit_id is None:
        return NO_SLICE
    return str(hashlib.sha256(b"slice:" + utf8(unit_id)).digest()[0] % SLICES)
