"""Times steps and decisions. Runs on MicroPython, and is loaded after the heap has been read."""

import struct

import decisions
import hardware

from poser.radio import messages
from poser.radio.envelope import AGAIN, Envelope

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    Cost = int


class _Gateway:
    """Acknowledges the node's records, so that it need not call for them all through a step."""

    def __init__(self, key: bytes, gateway_id: int) -> None:
        self._id = gateway_id
        self._envelope = Envelope(key, gateway_id, self)

    def load(self, name: str) -> int:
        return 0

    def save(self, name: str, value: int) -> None:
        pass

    def hear(self, frame: bytes) -> None:
        if frame[9] == messages.BATCH:
            _, sender, _, _, token = struct.unpack_from(messages.HEADER, frame, 9)
            ack = struct.pack(messages.HEADER, messages.ACK, self._id, sender, 0, token)
            hardware.reply(self._envelope.seal(ack, 0xFFFF))


class Timer:
    """A cost is how far `meter` moved: the clock in microseconds, or the bytes allocated.

    The two are never read together. Counting bytes walks the whole heap, and so cools the caches.
    """

    meter: "Callable[[], int]"

    def __init__(self, key: str, gateway: int) -> None:
        hardware.listeners.append(_Gateway(bytes.fromhex(key), gateway).hear)

    def _cost(self, function: "Callable[..., Any]", *arguments: object) -> "tuple[Cost, Any]":
        before = self.meter()
        result = function(*arguments)
        # The clock wraps, and on a board a collection can leave fewer bytes in use than before.
        return (self.meter() - before + 0x20000000 & 0x3FFFFFFF) - 0x20000000, result

    def overheads(self) -> "list[Cost]":
        return [self._cost(lambda: None)[0] for _ in range(5)]

    def decision(self, case: "Any", seed: int, baseline: bool) -> "tuple[Cost, object]":
        return self._cost(decisions.prepare(case, seed, baseline))

    def run_loop(self) -> "Cost":
        """One pass of main.py's loop: the step's work, and all that goes on around it."""
        return self._cost(hardware.step)[0]

    def step(self) -> "list[tuple[str, Cost]]":
        """Do a step's work on the node's own objects, stage by stage, with no waiting between."""
        runner = hardware.runner()
        node, head, envelope, rhythm = runner.node, runner.head, runner.link.envelope, runner.rhythm
        costs = []

        def stage(name: str, function: "Callable[..., Any]", *arguments: object) -> "Any":
            cost, result = self._cost(function, *arguments)
            costs.append((name, cost))
            return result

        def exchange(own: list[bytes], close_ms: int) -> None:
            copies = [(payload, lane) for lane in (0, AGAIN * (len(own) == 1)) for payload in own]
            stage("seal", lambda: [envelope.seal(payload, 0, lane) for payload, lane in copies])
            frames = hardware.wait_until(rhythm.instant_ms + close_ms)
            head.poll()
            if frames:
                payloads = stage("check", lambda: [envelope.open(frame) for frame in frames])
                stage("receive", lambda: [node.receive(payload) for payload in payloads if payload])

        hardware.wait_until(rhythm.instant_ms)
        head.poll()
        readings = stage("scan", head.finish, rhythm.instant_ms)
        closes_ms = runner.slots.closes_ms
        exchange(stage("track", node.sense, True, readings), closes_ms[0])
        exchange(stage("fuse", node.offer), closes_ms[1])
        exchange(stage("decide", node.select), closes_ms[2])
        stage("switch", node.switch)
        rhythm.restart(rhythm.instant_ms + rhythm.step_ms)
        rhythm.speak()
        return costs
