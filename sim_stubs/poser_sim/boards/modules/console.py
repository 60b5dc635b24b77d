"""`sys` as far as it describes the board and reaches its console, and `select`."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from .common import ERRNO, bound, buffer, integer, module, os_error
from .uart import UART

if TYPE_CHECKING:
    from ..board import Board

POLLIN, POLLOUT, POLLERR, POLLHUP = 1, 4, 8, 16
_UART_POLL_S = 0.002
_MPY_FORMAT = 6 | 3 << 8 | 10 << 10  # .mpy 6.3, for xtensawin.


def release(board: "Board") -> str:
    return "{}.{}.0".format(*board.version)


def machine_name(board: "Board") -> str:
    return f"Virtual board with {board.chip.upper()}"


def description(board: "Board") -> str:
    return f"MicroPython v{release(board)}; {machine_name(board)}"


class RawStream:
    """`sys.stdin.buffer` and `sys.stdout.buffer`. A read blocks until it has every byte."""

    def __init__(self, board: "Board") -> None:
        self._board = board

    def read(self, count: int, /) -> Any:
        self._board.spend()
        return self._board.usb.read(integer(count))

    def readinto(self, target: Any, /) -> int:
        memoryview(target)[:] = buffer(self.read(len(target)))
        return len(target)

    def readline(self) -> Any:
        line = self.read(1)
        while not buffer(line).endswith(b"\n"):
            line += self.read(1)
        return line

    def write(self, data: Any, /) -> int:
        self._board.usb.write(buffer(data))
        return len(buffer(data))

    def waiting(self) -> int:
        return len(self._board.usb.input)


class TextStream(RawStream):
    """Turns CR into LF on the way in, and LF into CR LF on the way out."""

    def __init__(self, board: "Board") -> None:
        super().__init__(board)
        self.buffer = RawStream(board)

    def read(self, count: int, /) -> str:
        data = bytearray()
        for _ in range(count):
            lead = super().read(1)
            # The count is of characters, so the rest of a UTF-8 sequence is waited for.
            data += lead + super().read(sum(lead[0] >= first for first in (0xC0, 0xE0, 0xF0)))
        return data.replace(b"\r", b"\n").decode(errors="replace")

    def write(self, data: Any, /) -> int:
        super().write(buffer(data).replace(b"\n", b"\r\n"))
        return len(buffer(data))


def system_module(board: "Board") -> ModuleType:
    """The interpreter adds `modules`, `path`, `exit` and `print_exception`."""
    stream = TextStream(board)
    return module(
        "sys",
        stdin=stream,
        stdout=stream,
        stderr=stream,
        platform="esp32",
        byteorder="little",
        maxsize=2**31 - 1,
        version=f"3.4.0; MicroPython v{release(board)}",
        implementation=module(
            "implementation",
            name="micropython",
            version=(*board.version, 0, ""),
            _machine=machine_name(board),
            _mpy=_MPY_FORMAT,
        ),
    )


class Poll:
    _board: "Board"

    def __init__(self) -> None:
        self._masks: dict[RawStream | UART, int] = {}

    def register(self, stream: Any, mask: int = POLLIN | POLLOUT, /) -> None:
        if not isinstance(stream, RawStream | UART):
            raise OSError("stream operation not supported")
        self._masks[stream] = mask

    def unregister(self, stream: Any, /) -> None:
        self._masks.pop(stream, None)

    def modify(self, stream: Any, mask: int, /) -> None:
        if stream not in self._masks:
            raise os_error(ERRNO["ENOENT"])
        self._masks[stream] = mask

    def poll(self, timeout_ms: int = -1, /) -> list[tuple[Any, int]]:
        board = self._board
        board.spend()
        if integer(timeout_ms) < 0:
            while not self._wait(3600.0):
                pass
        elif timeout_ms:
            self._wait(timeout_ms / 1000 / board.clock_rate)
        return self._ready()

    def ipoll(self, timeout_ms: int = -1, flags: int = 0, /) -> Any:
        return iter(self.poll(timeout_ms))

    def _wait(self, timeout_s: float) -> bool:
        board = self._board
        # Nothing announces a UART's bytes, since they are made on demand.
        has_uart = any(isinstance(stream, UART) for stream in self._masks)
        while timeout_s > 0:
            slice_s = min(timeout_s, _UART_POLL_S) if has_uart else timeout_s
            if board.wait_for(self._ready, slice_s):
                return True
            timeout_s -= slice_s
        return False

    def _ready(self) -> list[tuple[Any, int]]:
        return [
            (stream, events)
            for stream, mask in self._masks.items()
            if (events := mask & (POLLOUT | POLLIN if stream.waiting() else POLLOUT))
        ]


def select_module(board: "Board") -> ModuleType:
    return module(
        "select",
        poll=bound(Poll, board),
        POLLIN=POLLIN,
        POLLOUT=POLLOUT,
        POLLERR=POLLERR,
        POLLHUP=POLLHUP,
    )
