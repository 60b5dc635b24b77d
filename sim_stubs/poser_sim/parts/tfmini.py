"""A TFmini Plus: a 3.6 degree spot, 100 frames a second until told otherwise."""

import math

import numpy as np

from .part import Mount, Part, Stream
from .servo import Servo

FRAME = np.dtype(
    [("header", "<u2"), ("cm", "<u2"), ("strength", "<u2"), ("heat", "<u2"), ("sum", "u1")]
)
_START_S = 0.3  # Assumed; it is not published.
_SPOT_RAD = np.radians(np.linspace(-1.5, 1.5, 5))
_REACH_M = 12.0
_STRENGTH_AT_1_M = 10000.0  # So a grey target fades at 10 m, between the rated 4 and 12.


class TfMini(Part):
    """`glare` is the share of frames that carry the FFFF error code."""

    baud = 115200
    glare = 0.002

    def __init__(self, mount: Mount, servo: Servo) -> None:
        super().__init__(mount)
        self.rate_hz = 100
        self._servo = servo
        self._stream = Stream(FRAME.itemsize, self.baud, self._frames)
        self._reply = b""
        if "head_rx" in mount.pins:
            self.board.pins.attach_sender(mount.pins["head_rx"], self)
        if "head_tx" in mount.pins:
            self.board.pins.attach_receiver(mount.pins["head_tx"], self.baud, self._obey)

    def on_power(self) -> None:
        self.board.meter.draw("head", 110.0 * self.powered, 5.0)
        self.rate_hz, self._reply = 100, b""
        self._stream.restart(self.board.now + _START_S if self.powered else math.inf, self.rate_hz)

    def bytes_between(self, start_s: float, end_s: float, limit: int) -> bytes:
        reply, self._reply = self._reply, b""
        return (reply + self._stream.bytes_between(start_s, end_s, limit))[:limit]

    def _obey(self, command: bytes) -> None:
        listening = self.powered and self.board.now > self.powered_s + _START_S
        sound = len(command) == 6 and sum(command[:5]) & 0xFF == command[5]
        if listening and sound and command.startswith(b"\x5a\x06\x03"):
            self.rate_hz = min(int.from_bytes(command[3:5], "little"), 1000)
            self._reply = command
            first_s = self.board.now + 0.001 if self.rate_hz else math.inf
            self._stream.restart(first_s, self.rate_hz or 1)

    def _frames(self, times_s: np.ndarray) -> bytes:
        count, rays = len(times_s), len(_SPOT_RAD)
        angles = (self._servo.axes_rad(times_s)[:, None] + _SPOT_RAD).ravel()
        ranges = self.mount.world.cast(self.mount.place, times_s.repeat(rays), angles, _REACH_M)
        ranges = np.clip(ranges.reshape(count, rays), 0.1, 1e3)
        light = (ranges <= _REACH_M) / ranges**2 + 1e-12
        # A spot on two things reads between them.
        metres = (light * ranges).sum(axis=1) / light.sum(axis=1)
        metres += self.rng.standard_normal(count) * np.maximum(0.02, 0.004 * metres)
        frames = np.empty(count, FRAME)
        frames["header"], frames["heat"] = 0x5959, (256 + 35) * 8
        frames["strength"] = np.minimum(_STRENGTH_AT_1_M * light.sum(axis=1) / rays, 30000)
        frames["cm"] = np.clip(100 * metres, 0, 1200) * (frames["strength"] >= 100)
        dazzled = self.rng.random(count) < self.glare
        frames["cm"][dazzled] = frames["strength"][dazzled] = 0xFFFF
        frames["sum"] = frames.view(np.uint8).reshape(count, -1)[:, :8].sum(axis=1) & 0xFF
        return frames.tobytes()
