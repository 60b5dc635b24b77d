"""Corrects a battery's account by its voltage, and stores it. Loaded only while it is in use."""

from time import sleep_ms  # type: ignore[attr-defined]

from machine import ADC, Pin

from . import borrow

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .battery import Battery

storage = borrow("storage")

_REST_MV = (3100, 3300, 3420, 3530, 3630, 3720, 3800, 3890, 3990, 4050, 4190)  # Li-ion, by tenths.
_NO_CELL_MV = 2500
_CHECKS_PER_SAVE = 10
_SAVE_SHARE = 0.005  # About 200 writes a discharge; a power cut forgets at most this much.
_NEW_CELL_SHARE = 0.3  # No error of metering, load or cold is as large as this.
_REJOIN_SHARE = 0.05


def begin(battery: "Battery") -> None:
    try:
        battery.restore([int(joules) for joules in storage.load("energy") or battery.save()])
    except (OSError, ValueError, TypeError):
        battery.storage_failed = True  # The voltage will set a new account.
    battery.saved_share = battery.remaining
    _correct(battery)
    if battery.flat and not battery.millivolts:
        # With no voltage to go by, a start on an empty account means a new cell.
        battery.correct(1.0)
        battery.flat = False


def tend(battery: "Battery") -> None:
    _correct(battery)
    battery.unsaved_checks += 1
    moved = abs(battery.remaining - battery.saved_share) >= _SAVE_SHARE
    if moved and battery.unsaved_checks >= _CHECKS_PER_SAVE:
        store(battery)


def store(battery: "Battery") -> None:
    battery.unsaved_checks = 0
    try:
        storage.save("energy", battery.save())
        battery.saved_share, battery.storage_failed = battery.remaining, False
    except OSError:
        battery.storage_failed = True


def measure(battery: "Battery") -> int:
    """Return the cell's voltage in mV, or 0 if no cell is seen."""
    sense_pin, enable_pin = battery.pins
    if sense_pin is None:
        return 0
    adc = ADC(Pin(sense_pin), atten=ADC.ATTN_11DB)
    # Heltec's V3.2 turned its switch from active low to active high.
    for level in (0, 1):
        if enable_pin is not None:
            Pin(enable_pin, Pin.OUT, value=level)
            sleep_ms(2)
        samples = sorted([adc.read_uv() for _ in range(5)])
        millivolts = round(samples[2] * battery.options.battery_divider / 1000)
        if enable_pin is not None:
            Pin(enable_pin, Pin.IN)
        if _NO_CELL_MV < millivolts < 4500:
            return millivolts
    return 0


def share_at(millivolts: int) -> float:
    """The charge left in a Li-ion cell that rests at this voltage."""
    for tenth in range(10):
        low, high = _REST_MV[tenth], _REST_MV[tenth + 1]
        if millivolts < high:
            return max(tenth + (millivolts - low) / (high - low), 0) / 10
    return 1.0


def _correct(battery: "Battery") -> None:
    battery.millivolts = measure(battery)
    if battery.millivolts:
        error = share_at(battery.millivolts) - battery.remaining
        # The voltage is noisy and sags under load, so it steers the account slowly.
        gain = 1 if abs(error) > _NEW_CELL_SHARE or not battery.uptime_s else 1 / 16
        battery.correct(battery.remaining + gain * error)
    limit = battery.options.withdraw_below + (_REJOIN_SHARE if battery.flat else 0)
    battery.flat = battery.remaining < limit
