"""Broadcast over ESP-NOW."""

from time import sleep_ms, ticks_diff, ticks_ms  # type: ignore[attr-defined]

import espnow
import network
from machine import reset

_EVERYONE = b"\xff\xff\xff\xff\xff\xff"


class EspNowRadio:
    rssi = 0
    arrived_ms = 0

    def __init__(self, channel: int) -> None:
        self._channel = channel
        self._now = espnow.ESPNow()

    def on(self) -> None:
        wlan = network.WLAN(network.STA_IF)
        wlan.active(True)
        wlan.config(channel=self._channel)  # It is forgotten whenever WLAN stops.
        now = self._now
        now.config(rxbuf=2048)  # The default holds two full frames; this, a busy slot.
        now.active(True)
        now.add_peer(_EVERYONE)

    def off(self) -> None:
        now = self._now
        for _ in range(20):
            stats = now.stats()
            if stats[1] >= stats[0]:  # Every queued frame has left.
                break
            sleep_ms(1)
        try:
            now.active(False)
        finally:
            network.WLAN(network.STA_IF).active(False)

    def airtime_us(self, frame_size: int) -> int:
        return 536 + 8 * frame_size  # At 1 Mbit/s, with the preamble and 43 bytes of headers.

    def send(self, frame: bytes) -> bool:
        self._now.send(_EVERYONE, frame, False)
        return True

    def receive(self, timeout_ms: int) -> bytes | None:
        now, began_ms = self._now, ticks_ms()
        # The driver looks only at each 10 ms tick of the RTOS, so it would overshoot the timeout.
        mac, frame = now.irecv(max(timeout_ms - 10, 0))
        if mac is None and timeout_ms:
            sleep_ms(max(timeout_ms - ticks_diff(ticks_ms(), began_ms), 0))
            mac, frame = now.irecv(0)
        if mac is None:
            return None
        peers = now.peers_table
        if len(peers) > 300:
            # It grows with every address heard, anyone can invent those, and it cannot be edited.
            reset()
        self.rssi, arrived_ms = peers[mac]
        self.arrived_ms = arrived_ms & 0x3FFFFFFF
        return bytes(frame)

    def garbled(self) -> None:
        pass
