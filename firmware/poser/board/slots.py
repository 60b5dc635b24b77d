"""When frames are sent within a step on ESP-NOW, which senses the carrier but loses frames."""

from random import getrandbits

# Reports, offers and the answer: each round's window, in hundredths of the step. The gaps
# before them are for computing.
_WINDOWS = ((24, 42), (52, 66), (74, 88))


class Slots:
    uplink_ms = 0  # The uplink needs no turn of its own.

    def __init__(self, step_ms: int, window_ms: int) -> None:
        """The last round closes at least `window_ms` before the step ends."""
        step_ms = min(step_ms, (step_ms - window_ms) * 100 // _WINDOWS[-1][1])
        self.opens_ms: list[int] = []
        self.closes_ms: list[int] = []
        for start, end in _WINDOWS:
            self.opens_ms.append(step_ms * start // 100)
            self.closes_ms.append(step_ms * end // 100)

    def schedule(self, stage: int, payloads: list[bytes]) -> list[tuple[int, bytes]]:
        """Return (phase in ms, payload) in order: everything twice, at random in each half."""
        start_ms = self.opens_ms[stage]
        half_ms = (self.closes_ms[stage] - start_ms) * 7 // 16
        sends = []
        for copy in (0, 1):
            at_ms = start_ms + copy * half_ms + (half_ms * getrandbits(8) >> 8)
            for payload in payloads:
                sends.append((at_ms, payload))
        return sends
