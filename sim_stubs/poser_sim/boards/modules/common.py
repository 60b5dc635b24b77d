"""What the stand-ins share."""

from enum import IntEnum
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from ..board import Board

TICKS_PERIOD = 1 << 30
# The ESP32's numbers, which are not the host's.
ERRNO = {
    "EPERM": 1, "ENOENT": 2, "EIO": 5, "EBADF": 9, "EAGAIN": 11, "ENOMEM": 12, "EACCES": 13,
    "EEXIST": 17, "ENODEV": 19, "EISDIR": 21, "EINVAL": 22, "EOPNOTSUPP": 95, "ENOBUFS": 105,
    "ETIMEDOUT": 116,
}  # fmt: skip
_Class = TypeVar("_Class", bound=type)


class Reset(IntEnum):
    POWER_ON = 1
    HARD = 2
    WATCHDOG = 3
    DEEP_SLEEP = 4
    SOFT = 5


class Wake(IntEnum):
    NONE = 0
    EXT0 = 2
    EXT1 = 3
    TIMER = 4
    GPIO = 7


def bound(cls: _Class, board: "Board") -> _Class:
    """Return a subclass whose `_board` is `board`, so its constructor keeps the real signature."""
    return type(cls.__name__, (cls,), {"_board": board})  # type: ignore[return-value]


def module(name: str, /, **members: Any) -> ModuleType:
    made = ModuleType(name)
    vars(made).update(members)
    return made


def integer(value: Any) -> int:
    """MicroPython refuses a float where C wants an int."""
    if not isinstance(value, int):
        raise TypeError(f"can't convert {type(value).__name__} to int")
    return value


def os_error(number: int) -> OSError:
    """MicroPython's OSError has one argument, and no subclasses."""
    error = OSError(number)
    error.errno = number
    return error


def buffer(data: Any) -> bytes:
    """Copy anything with MicroPython's buffer protocol, which includes str."""
    if isinstance(data, str):
        return data.encode()
    try:
        return bytes(memoryview(data))
    except TypeError:
        raise TypeError("object with buffer protocol required") from None
