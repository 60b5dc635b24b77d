"""Virtual ESP32 boards that run all of the firmware, from main.py, in virtual time."""

from typing import TYPE_CHECKING, Any

from .board import Board, Job
from .cpu import Halted
from .modules.common import Reset, bound
from .pins import Pad
from .realtime import Pacer, Port
from .scheduler import Event, Scheduler

if TYPE_CHECKING:
    from .network import Network, run_boards

__all__ = [
    "Board",
    "Event",
    "Halted",
    "Job",
    "Network",
    "Pacer",
    "Pad",
    "Port",
    "Reset",
    "Scheduler",
    "bound",
    "run_boards",
]


def __getattr__(name: str) -> Any:
    # A network needs the parts and the radios, which themselves import this package.
    if name in ("Network", "run_boards"):
        from . import network

        return getattr(network, name)
    raise AttributeError(name)
