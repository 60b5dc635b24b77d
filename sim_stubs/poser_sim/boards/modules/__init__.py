"""Stand-ins for the modules built into MicroPython on an ESP32, made afresh for each boot."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from .clock import time_module
from .console import select_module
from .esp32 import esp32_module
from .files import os_module
from .machine import machine_module

if TYPE_CHECKING:
    from ..board import Board


def built_in_modules(board: "Board") -> dict[str, Callable[[], Any]]:
    """The modules that touch hardware. Both runtimes use these."""
    makers = {
        "esp32": esp32_module,
        "machine": machine_module,
        "os": os_module,
        "select": select_module,
        "time": time_module,
    }
    return {name: partial(make, board) for name, make in makers.items()}
