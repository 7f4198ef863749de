"""Ready-made steps, for `preset: NAME`."""


def _steps(*steps: tuple[float, str]) -> list[dict[str, object]]:
    return [{"percent": percent, "hold": hold} for percent, hold in steps]


_STANDARD = _steps((1, "1h"), (5, "4h"), (25, "12h"), (50, "1d"), (100, "7d"))
PRESETS = {
    "standard": _STANDARD,
    # The last hold stays whole, since faults that take days show only there.
    "adaptive": [*({**step, "min_hold": "15m"} for step in _STANDARD[:-1]), _STANDARD[-1]],
    "fast": _steps((5, "5m"), (25, "10m"), (50, "15m"), (100, "30m")),
    "cautious": _steps((1, "12h"), (2, "12h"), (5, "1d"), (10, "1d"), (25, "2d"), (50, "2d"), (100, "2w")),
}
