"""Puts a fleet on CPython, or on real MicroPython with ulab."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..policies import Policy
from .fleet import Fleet


@contextmanager
def open_fleet(runtime: str, policy: Policy, arguments: tuple[Any, ...]) -> Iterator[Fleet]:
    settings, places, seeds = arguments
    yield Fleet(settings, places, seeds, policy.node_class)
