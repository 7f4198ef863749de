"""Times as a person types them."""

import time

from rollout_worker.errors import BadInput
from rollout_worker.units import parse_time


def moment(option: str, text: str) -> float:
    try:
        return parse_time(text, time.time())
    except ValueError as error:
        raise BadInput(f"{option}: {error}") from None
