"""The uplink in one LoRa hop. A gateway has no airtime to acknowledge, so records go twice."""

from random import getrandbits

from ..board.clock import ticks_diff, ticks_ms
from . import messages
from .messages import UPLINK_BYTES
from .uplink import Uplink

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ..node import Node
    from .link import Link

_LONG_LINK_BYTES = 128
_REPLY_DELAY_MS = 60  # How long a gateway may take to start an order.
_ORDER_BYTES = 11
_POLL_MS = 10
_OLDEST_MS = 60000


class LoraUplink(Uplink):
    def __init__(self, link: "Link", plan: "dict[str, Any]", health_s: int) -> None:
        super().__init__(link, plan, health_s)
        self._channel = link.far or link
        self._duty = self._channel.radio.duty  # type: ignore[attr-defined]
        self._again: list[tuple[int, bytes]] = []
        self._sent_ms = ticks_ms()
        self._pause_ms = 0
        self._open_ms = 0  # How long after `_sent_ms` the long link stays on.

    def update(self, node: "Node", instant_ms: int) -> None:
        if self._duty:
            self._duty.left_ms()
        super().update(node, instant_ms)

    def busy(self) -> bool:
        return super().busy() or bool(self._link.far and (self._again or self._open_ms))

    def serve(self) -> int:
        far = self._link.far
        if far and self._open_ms:
            order = far.listen(0)
            if order and order[0] == messages.ORDER:
                self.handle(order)
                if self.orders:
                    self.orders.repeat()  # It may be the first on the site to know.
            if 0 <= ticks_diff(ticks_ms(), self._sent_ms) < self._open_ms:
                return _POLL_MS
            self._open_ms = 0
            far.off()
        due_ms = self._forward() if far and self._again and not self._queue else 60000
        return min(due_ms, super().serve())

    def flush(self) -> None:
        if self._link.lora and (self._queue or self._again):
            self._send(UPLINK_BYTES)

    def _forward(self) -> int:
        far = self._link.far
        if far:
            waited_ms, pause_ms = ticks_diff(ticks_ms(), self._sent_ms), self._pause_ms
        else:  # Out of turn only if no turn comes.
            waited_ms, pause_ms = ticks_diff(ticks_ms(), self._began_ms), 2 * self._step_ms
        if 0 <= waited_ms < pause_ms:
            return pause_ms - waited_ms
        self._send(_LONG_LINK_BYTES if far else UPLINK_BYTES)
        return 0

    def _send(self, room: int) -> None:
        channel, duty = self._channel, self._duty
        self._began_ms = now_ms = ticks_ms()
        # The last tenth of the hour's airtime is kept for health, and for tracking itself.
        scarce = duty and duty.left_ms() < duty.budget_ms // 10
        chosen, waiting, again = [], [], []
        room -= 7
        for entry in self._queue + self._again:
            first_time = entry in self._queue
            stale = ticks_diff(now_ms, entry[0]) > _OLDEST_MS
            if stale or (scarce and entry[1][1] >> 4 != messages.HEALTH):
                self.dropped += first_time
            elif 2 + len(entry[1]) <= room:
                room -= 2 + len(entry[1])
                chosen.append(entry)
                if first_time:
                    again.append(entry)
            elif first_time:
                waiting.append(entry)
        self._queue, self._again = waiting, again
        if not chosen:
            return
        channel.on()
        batch = self._batch(messages.ANYONE, chosen)
        if not channel.send(batch):
            self.dropped += len(again)
            self._again = []
        self._sent_ms = ticks_ms()
        # A gateway answers health and sightings with the order in force, if there is one.
        reply_ms = 0
        if any([entry[1][1] >> 4 >= messages.SIGHTINGS for entry in chosen]):
            reply_ms = _REPLY_DELAY_MS + channel.airtime_ms(_ORDER_BYTES)
        if channel is self._link:
            self._linger(reply_ms)
        else:
            self._open_ms = channel.airtime_ms(len(batch)) + _POLL_MS + reply_ms
            # Random, so that two frames that collided do not collide again.
            self._pause_ms = self._step_ms * (192 + getrandbits(7)) // 256
