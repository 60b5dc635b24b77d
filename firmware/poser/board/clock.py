"""MicroPython's wrapping clock. CPython's `time` lacks these names, so only this imports them."""

from time import (  # type: ignore[attr-defined]  # noqa: F401
    sleep_ms,
    sleep_us,
    ticks_add,
    ticks_diff,
    ticks_ms,
    ticks_us,
)
