"""The order to calibrate: it spreads from a gateway through the site, and runs out by itself."""

from math import pi
from random import getrandbits
from struct import pack, unpack
from time import ticks_diff, ticks_ms  # type: ignore[attr-defined]

from . import messages

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from .link import Channel, Link

_FORMAT = "<BHII"
_SNIFFS = 3  # How many of a sleeper's sniffs the repeats cover.
_REMINDER_GAP_MS = 1000
_MAX_SIGHTINGS = 8


class Orders:
    """The order in force. An order of no length ends the one before it."""

    def __init__(self, link: "Link") -> None:
        self._link = link
        self._ids: list[int] = []  # The last few, newest last, so that an echo revives none.
        self._given_ms = self._sent_ms = ticks_ms()
        # Each counts from `_given_ms`, and is zeroed once past, before the ticks can wrap.
        self._length_ms = self._remind_ms = self._repeat_ms = 0

    def give(self, order_id: int, length_ms: int) -> bool:
        """Put an order in force. Return False if it is known already."""
        if order_id in self._ids:
            return False
        self._ids = self._ids[-3:] + [order_id]
        # Whoever missed this one may follow the last to its end, and needs reminding until then.
        remind_ms = self._remind_ms - self._age_ms()
        self._length_ms = min(length_ms, messages.LONGEST_ORDER_S * 1000)
        self._remind_ms = max(self._length_ms, remind_ms)
        self._given_ms = ticks_ms()
        return True

    def hear(self, payload: bytes, repeater: bool) -> None:
        if len(payload) == 11 and self.give(*unpack(_FORMAT, payload)[2:]) and repeater:
            self.repeat()

    def repeat(self) -> None:
        """Repeat a new order for long enough that sleeping neighbours hear it."""
        self._repeat_ms = _SNIFFS * self._link.wake_ms + 100

    def left_ms(self) -> int:
        age_ms = self._age_ms()
        return max(self._length_ms - age_ms, 0)

    def repeating(self) -> bool:
        age_ms = self._age_ms()
        return age_ms < self._repeat_ms

    def serve(self) -> int:
        """Repeat the order if that is due. Return the milliseconds until it next will be."""
        link = self._link
        if not self.repeating():
            return 60000
        gap_ms = 8 * link.airtime_ms(11) if link.lora else link.call_ms
        waited_ms = ticks_diff(ticks_ms(), self._sent_ms)
        if 0 <= waited_ms < gap_ms:
            return gap_ms - waited_ms
        self._send(link)
        return gap_ms + getrandbits(2)

    def remind(self, channel: "Channel") -> None:
        """Tell a node that has just spoken, in case it slept through the repeats."""
        age_ms = self._age_ms()
        recently = 0 <= ticks_diff(ticks_ms(), self._sent_ms) < _REMINDER_GAP_MS
        if age_ms < self._remind_ms and not (recently and channel is self._link):
            self._send(channel)

    @staticmethod
    def sightings(readings: "Sequence[Sequence[float]]", heading_rad: float) -> bytes:
        """Pack the nearest readings, with bearings from the head's zero."""
        body = b""
        for reading in sorted(readings, key=lambda reading: reading[0])[:_MAX_SIGHTINGS]:
            bearing = round((reading[1] - heading_rad) * 32768 / pi) & 0xFFFF
            age_ms = max(-32000, min(round(reading[2] * 1000), 32000)) if len(reading) > 2 else 0
            body += pack(messages.SIGHTING, min(round(reading[0] * 100), 0xFFFF), bearing, age_ms)
        return body

    def _age_ms(self) -> int:
        age_ms = ticks_diff(ticks_ms(), self._given_ms)
        if not 0 <= age_ms < max(self._remind_ms, self._repeat_ms):
            self._length_ms = self._remind_ms = self._repeat_ms = 0
            return 0
        return age_ms

    def _send(self, channel: "Channel") -> None:
        self._sent_ms = ticks_ms()
        channel.send(pack(_FORMAT, messages.ORDER, self._link.id, self._ids[-1], self.left_ms()))
