"""A core that writes down what it is given and what it does, so that a host can repeat it."""

from binascii import b2a_base64

from ..node import Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    from ..tracker import Reading

# A script's sample: its number in time, the PIR, range in mm, and bearing in 0.1 mrad.
SAMPLE_FORMAT = "<HBHh"
SAMPLE_BYTES = 7
SAMPLE_MS = 250

_MAX_EVENTS = 48  # In one step. Payloads past this are withheld from the core too.


class Dice:
    """Random numbers that are the same in float32 as in double precision."""

    state = 1

    def seed(self, number: int) -> None:
        self.state = number % 8000 * 40503 % 65536 + 1

    def roll(self) -> float:
        self.state = self.state * 3943 % 65537
        return (self.state - 1) / 65536


class TracedNode(Node):
    """An event is a call's name and its argument; a stage's also has its setting and payloads."""

    def __init__(self, model: Node) -> None:
        self._dice = Dice()
        super().__init__(
            model.config,
            model.id,
            model.x,
            model.y,
            self._dice.roll,
            model.heading_rad,
            model.account,
        )
        self.events: list[list[Any]] = []
        self._stages = self.id
        self._in_stage = False

    def wake(self) -> None:
        self._note(["wake"])
        super().wake()

    def shift(self, dt_s: float) -> None:
        self._note(["shift", dt_s])
        super().shift(dt_s)

    def receive(self, payload: bytes) -> bool:
        if not self._in_stage:  # A stage hands the core its own payloads.
            event = ["receive", _text(payload)]
            if event in self.events or len(self.events) >= _MAX_EVENTS:
                return True
            self.events.append(event)
        return super().receive(payload)

    def sense(self, detected: bool, readings: "Sequence[Reading] | None") -> list[bytes]:
        return self._stage("sense", detected, readings)

    def offer(self) -> list[bytes]:
        return self._stage("offer")

    def select(self) -> list[bytes]:
        return self._stage("select")

    def switch(self) -> None:
        self._stage("switch")

    def _note(self, event: "list[Any]") -> None:
        if not self._in_stage:
            self.events.append(event)

    def _stage(self, name: str, *arguments: "Any") -> "Any":
        # Seeded anew each time, so that one differing draw does not spoil all that follow.
        self._stages += 1
        self._dice.seed(self._stages)
        setting = [self._stages, self.available, self.head_ready, self.shed, self.account.remaining]
        self._in_stage = True
        try:
            payloads = getattr(Node, name)(self, *arguments)
        finally:
            self._in_stage = False
        self.events.append([name, arguments, setting, [_text(p) for p in payloads or ()]])
        return payloads


def _text(payload: bytes) -> str:
    return b2a_base64(payload).decode().strip()
