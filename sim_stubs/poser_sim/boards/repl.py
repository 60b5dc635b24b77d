"""What MicroPython does after a reset: boot.py, main.py, then the friendly or the raw REPL."""

import codeop
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from .cpu import CtrlC
from .modules.console import description
from .usb import CTRL_C

if TYPE_CHECKING:
    from .board import Board

_RAW, _FRIENDLY, _CANCEL, _END, _PASTE = (bytes([code]) for code in range(1, 6))
_RAW_BANNER = "raw REPL; CTRL-B to exit\n"
_PASTE_WINDOW = 128


def run(board: "Board") -> None:
    """Never returns; a reset or a power cut ends it."""
    repl = _Repl(board)
    while True:
        with suppress(SystemExit):
            repl.run_script("boot.py")
            if not repl.raw:
                repl.run_script("main.py")
            while True:
                repl.raw_session() if repl.raw else repl.friendly_session()
                repl.raw = not repl.raw
        board.usb.print("MPY: soft reboot\n")
        board.soft_reset()


def _is_unfinished(source: str) -> bool:
    try:
        return codeop.compile_command(source) is None
    except (SyntaxError, ValueError):
        return False


class _Repl:
    """A session returns to change mode, and raises SystemExit for a soft reset."""

    def __init__(self, board: "Board") -> None:
        self.raw = False
        self._board = board
        self._usb = board.usb
        self._usb.interrupt_byte = -1

    def run_script(self, path: str) -> None:
        if path in self._board.flash.files:
            self._usb.print(self._interruptibly(lambda: self._board.interpreter.run_file(path)))

    def friendly_session(self) -> None:
        usb = self._usb
        usb.print(f'{description(self._board)}\nType "help()" for more information.\n>>> ')
        text = bytearray()
        while True:
            byte = usb.read(1)
            if byte == _RAW and not text:
                usb.print("\n")
                return
            if byte == _END and not text:
                usb.print("\n")
                raise SystemExit
            if byte == _FRIENDLY and not text:
                usb.print(f'\n{description(self._board)}\nType "help()" for more information.')
                byte = _CANCEL
            if byte == _PASTE and not text:
                usb.print(self._execute(self._read_paste(), echo=False) + ">>> ")
            elif byte == _CANCEL:
                text.clear()
                usb.print("\n>>> ")
            elif byte == b"\r":
                if _is_unfinished(text.decode(errors="replace")):
                    text += b"\n"
                    usb.print("\n... ")
                else:
                    usb.print("\n")
                    usb.print(self._execute(bytes(text), echo=True) + ">>> ")
                    text.clear()
            elif byte in b"\b\x7f":
                if text and not text.endswith(b"\n"):
                    del text[-1]
                    usb.write(b"\b\x1b[K")
            elif byte >= b" ":
                text += byte
                usb.write(byte)

    def raw_session(self) -> None:
        usb = self._usb
        usb.print(_RAW_BANNER + ">")
        text = bytearray()
        while True:
            byte = usb.read(1)
            if byte == _RAW:
                if text == _PASTE + b"A":
                    self._answer_raw(self._read_raw_paste())
                else:
                    usb.print(_RAW_BANNER + ">")
            elif byte == _FRIENDLY:
                usb.print("\n")
                return
            elif byte == _END:
                usb.print("OK")
                if not text:
                    usb.print("\n")
                    raise SystemExit
                self._answer_raw(bytes(text))
            elif byte != _CANCEL:
                text += byte
                continue
            text.clear()

    def _answer_raw(self, source: bytes) -> None:
        try:
            error = self._execute(source, echo=False)
        except SystemExit:
            self._usb.write(_END + _END)
            raise
        self._usb.print(f"\x04{error}\x04>")

    def _read_paste(self) -> bytes:
        self._usb.print("\npaste mode; Ctrl-C to cancel, Ctrl-D to finish\n=== ")
        text = bytearray()
        while (byte := self._usb.read(1)) not in (_CANCEL, _END):
            text += byte
            self._usb.write(b"\r\n=== " if byte == b"\r" else byte)
        self._usb.print("\n")
        return bytes(text) if byte == _END else b""

    def _read_raw_paste(self) -> bytes:
        self._usb.write(b"R\x01" + struct.pack("<H", _PASTE_WINDOW) + b"\x01")
        text = bytearray()
        while (byte := self._usb.read(1)) not in (_CANCEL, _END):
            text += byte
            if len(text) % _PASTE_WINDOW == 0:
                self._usb.write(b"\x01")
        self._usb.write(_END)
        return bytes(text) if byte == _END else b"raise KeyboardInterrupt"

    def _execute(self, source: bytes, echo: bool) -> str:
        return self._interruptibly(lambda: self._board.interpreter.run_source(source, echo))

    def _interruptibly(self, program: Callable[[], str]) -> str:
        self._usb.interrupt_byte = CTRL_C
        try:
            return program()
        finally:
            self._usb.interrupt_byte = -1
            # A Ctrl-C that came too late for the program is dropped.
            with suppress(CtrlC):
                self._board.wait(0.0)
