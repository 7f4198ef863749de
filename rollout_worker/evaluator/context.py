"""Reading attributes and ids from what the application says about a user."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any
from uuid import UUID

Context = Mapping[str, Any]

ID_ATTRIBUTES = ("user_id", "userId", "targetingKey", "id", "anonymous_id")
_LARGEST_ID = 10**600  # Python may refuse to print longer integers


def attribute(context: Context, path: str) -> object:
    """None when missing. A key spelled with its dots wins over the nested path."""
    value = context.get(path)
    if value is None and "." in path:
        value = context
        for part in path.split("."):
            if not isinstance(value, Mapping):
                return None
            value = value.get(part)
    return value


def unit_id(context: Context, bucket_by: str | None) -> str | None:
    """The text to hash. A missing `bucket_by` never falls back to the user: that would split a team."""
    if bucket_by:
        return _id_text(attribute(context, bucket_by))
    for name in ID_ATTRIBUTES:
        value = context.get(name)
        if value is not None and (text := _id_text(value)):
            return text
    return None


def _id_text(value: object) -> str | None:
    if isinstance(value, str):
        # Empty text is no id: it would put every signed-out visitor in one bucket.
        return str.__str__(value) or None
    if isinstance(value, bool):
        return None
    if isinstance(value, int | Integral) or (isinstance(value, float) and value.is_integer()):
        number = int(value)
        return str(number) if abs(number) < _LARGEST_ID else None
    return str(value) if isinstance(value, UUID) else None
