"""A trigger/echo module: HC-SR04, JSN-SR04T or MaxBotix. Its power is fixed; a level is a gate."""

from time import sleep_ms, sleep_us  # type: ignore[attr-defined]

from machine import Pin, time_pulse_us

from .pinging import PingingHead

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..config import Config
    from .options import HeadOptions

_START_US = 5000  # From the trigger to the start of the echo pulse, at most.


class Driver(PingingHead):
    warm_ms = 350  # A MaxBotix calibrates for this long; the others' start-up is not published.
    level_mw = (68,)

    def __init__(self, options: "HeadOptions", config: "Config", pins: dict[str, int]) -> None:
        super().__init__(options, config, pins)
        self._trigger = Pin(pins["head_tx"], Pin.OUT, value=0)
        self._echo = Pin(pins["head_rx"], Pin.IN, Pin.PULL_DOWN)

    def ping(self, gate_m: float) -> float | None:
        if self._echo.value():
            # After a ping with no echo, some clones hold the pin high until they lose power.
            if self.pin is None:
                return None
            self.pin.value(0)
            sleep_ms(5)
            self.pin.value(1)
            sleep_ms(5)
            if self._echo.value():
                return None
        self._trigger.value(1)
        sleep_us(self.options.trigger or 25)
        self._trigger.value(0)
        # The limit applies to the wait for the pulse too, so a dead module costs no more.
        pulse_us = time_pulse_us(
            self._echo, 1, max(round(2e6 * gate_m / self.sound_m_s), _START_US)
        )
        if pulse_us == -2:
            return None
        range_m = pulse_us * self.sound_m_s / 2e6
        return range_m if 0 < range_m < gate_m else 0.0
