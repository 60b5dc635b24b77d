"""`machine.PWM`, with the LED controller's few timers and finite resolution."""

from typing import TYPE_CHECKING, Any

from .common import integer
from .gpio import claim, pad_of

if TYPE_CHECKING:
    from ..board import Board

_LIMITS = {"esp32": (8, 16, 16), "esp32s3": (4, 8, 14)}  # timers, channels, bits of duty
_CLOCK_HZ = 80_000_000
_DEFAULT_HZ = 5000
SLOW_PWM = "esp32s3", (1, 24)  # 1.24.0 sizes its timers for the wrong clock.


class PWM:
    _board: "Board"

    def __init__(self, pin: Any, /, freq: int | None = None, **options: Any) -> None:
        board = self._board
        board.spend()
        self._pad = pad_of(board, pin)
        self._freq_hz = 0
        self._duty = 0.5
        self._fixed_ns: int | None = None
        self._inverted = self._in_sleep = False
        if self._pad.gpio in board.rules.input_only:
            raise OSError(-258, "ESP_ERR_INVALID_ARG")
        if "duty_ns" in options and board.version >= (1, 26):
            raise RuntimeError("PWM is inactive")
        self.init(freq=freq, **options)

    def init(
        self,
        freq: int | None = None,
        *,
        duty: int | None = None,
        duty_u16: int | None = None,
        duty_ns: int | None = None,
        invert: bool = False,
        **newer: Any,
    ) -> None:
        board = self._board
        board.spend()
        if newer and (board.version < (1, 26) or set(newer) != {"lightsleep"}):
            raise TypeError("extra keyword arguments given")
        self._in_sleep = bool(newer.get("lightsleep"))
        self._inverted = invert
        claim(board, self._pad)
        for other in self._others():
            if other._pad is self._pad:
                board.peripherals.remove(other)
        channels = _LIMITS[board.chip][1]
        if len(self._others()) >= channels:
            raise RuntimeError(f"out of PWM channels:{channels}")
        self._take_timer((self._freq_hz or _DEFAULT_HZ) if freq is None else freq)
        if duty_u16 is not None:
            self._take_duty("duty_u16", duty_u16, 65535)
        elif duty_ns is not None:
            self._take_duty("duty_ns", duty_ns, 10**9 // self._freq_hz)
        elif duty is not None:
            self._take_duty("duty", duty, 1023)
        if self not in board.peripherals:
            board.peripherals.append(self)
        self._put_out()

    def deinit(self) -> None:
        self._board.spend()
        self.release()

    def freq(self, freq_hz: int | None = None, /) -> int | None:
        self._check_active()
        if freq_hz is None:
            return self._freq_hz
        self._take_timer(freq_hz)
        if self._fixed_ns is not None:
            self._duty = min(self._fixed_ns * freq_hz / 1e9, 1.0)
        self._put_out()
        return None

    def duty(self, value: int | None = None, /) -> int | None:
        return self._access("duty", value, 1023)

    def duty_u16(self, value: int | None = None, /) -> int | None:
        return self._access("duty_u16", value, 65535)

    def duty_ns(self, value: int | None = None, /) -> int | None:
        return self._access("duty_ns", value, 10**9 // self._freq_hz)

    def set_awake(self, awake: bool) -> None:
        if awake:
            self._put_out()
        elif not self._in_sleep:
            self._board.pins.output(self._pad, 0)

    def release(self) -> None:
        if self in self._board.peripherals:
            self._board.peripherals.remove(self)
            self._board.pins.output(self._pad, 0)

    def _others(self) -> list["PWM"]:
        return [pwm for pwm in self._board.peripherals if isinstance(pwm, PWM) and pwm is not self]

    def _check_active(self) -> None:
        self._board.spend()
        if self not in self._board.peripherals:
            raise RuntimeError("PWM is inactive")

    def _take_timer(self, freq_hz: int) -> None:
        if not 1 <= integer(freq_hz) <= _CLOCK_HZ // 2:
            raise ValueError("frequency must be from 1Hz to 40MHz")
        if (self._board.chip, self._board.version) == SLOW_PWM and freq_hz > 2446:
            raise ValueError("unreachable frequency")
        timers = _LIMITS[self._board.chip][0]
        if len({pwm._freq_hz for pwm in self._others()} | {freq_hz}) > timers:
            raise RuntimeError(f"out of PWM timers:{timers}")
        self._freq_hz = freq_hz

    def _take_duty(self, name: str, value: int, full: int) -> None:
        if not 0 <= integer(value) <= full:
            raise ValueError(f"{name} must be from 0 to {full}")
        self._duty = value / full
        self._fixed_ns = value if name == "duty_ns" else None

    def _access(self, name: str, value: int | None, full: int) -> int | None:
        self._check_active()
        if value is None:
            return round(self._real_duty() * full)
        self._take_duty(name, value, full)
        self._put_out()
        return None

    def _real_duty(self) -> float:
        bits = min((_CLOCK_HZ // self._freq_hz).bit_length() - 1, _LIMITS[self._board.chip][2])
        return round(self._duty * 2**bits) / 2**bits

    def _put_out(self) -> None:
        duty = 1.0 - self._real_duty() if self._inverted else self._real_duty()
        self._board.pins.output(self._pad, None, self._freq_hz, duty)
