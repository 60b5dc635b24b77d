"""A bare 40 kHz transducer: the one head whose emitted power a level sets.

PWM drives it for a burst. The receiver's comparator holds the echo pin high while it hears sound.
Amplitude goes with sin(pi x duty), and builds up over the first 20 to 30 cycles.
"""

from time import sleep_us, ticks_diff, ticks_us  # type: ignore[attr-defined]

from machine import PWM, Pin, time_pulse_us

from .pinging import PingingHead

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..config import Config
    from .options import HeadOptions

_RING_US = 3000  # It rings for 1.2 ms; much longer means that the receiver is stuck.


class Driver(PingingHead):
    cycle_ms = 45
    level_pwm = 10, 16, 25, 50
    level_rate = 16, 20, 24, 30  # Cycles in a burst.
    level_mw = 64.9, 65.1, 65.5, 66.3  # Nearly all of it is the idle servo's and the receiver's.

    def __init__(self, options: "HeadOptions", config: "Config", pins: dict[str, int]) -> None:
        super().__init__(options, config, pins)
        self._drive = pins["head_pwm"]
        self._echo = Pin(pins["head_rx"], Pin.IN, Pin.PULL_DOWN)
        self._hz = options.pwm_hz or 40000
        self._pwm: PWM = None

    def on(self) -> None:
        super().on()
        # Without a duty, PWM starts at half: a continuous tone at full power.
        self._pwm = PWM(Pin(self._drive), freq=self._hz, duty_u16=0)

    def release(self) -> None:
        super().release()
        if self._pwm:
            self._pwm.deinit()
            self._pwm = None

    def ping(self, gate_m: float) -> float | None:
        duty = round(655.35 * min(self.table("level_pwm"), 50))
        burst_us = round(1e6 * self.table("level_rate") / self._hz)
        gate_us = round(2e6 * gate_m / self.sound_m_s)
        pwm, echo = self._pwm, self._echo
        began_us = ticks_us()
        pwm.duty_u16(duty)
        sleep_us(burst_us)
        pwm.duty_u16(0)
        # The receiver hears the ringing, which proves that both halves work.
        if time_pulse_us(echo, 1, _RING_US) < 0:
            return None
        quiet_us = ticks_diff(ticks_us(), began_us)
        waited_us = time_pulse_us(echo, 0, max(gate_us - quiet_us, 1))
        return 0.0 if waited_us < 0 else (quiet_us + waited_us) * self.sound_m_s / 2e6
