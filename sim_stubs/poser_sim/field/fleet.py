"""A site's cores, stepped together. This file also runs on MicroPython.

Nodes are addressed by their index. Only plain data goes in and out, so the same calls can be
recorded and replayed on another runtime.
"""

from poser.config import Config
from poser.node import Node
from poser.pfsa import HPS, SLEEP

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Sent = list[tuple[int, bytes]]  # Sender's index, payload.
    Deliveries = list[tuple[bytes, list[int]]]  # Payload, receivers' indices.

DICE_SIDES = 1 << 30


class Fleet:
    def __init__(
        self,
        settings: "dict[str, Any]",
        places: list[tuple[int, float, float, float, float]],
        seeds: list[int],
        node_class: type[Node] = Node,
    ) -> None:
        """A place is (id, x, y, heading, share of the battery left)."""
        config = Config(**settings)
        self.nodes: list[Node] = []
        self._seeds = seeds
        self._awake: list[int] = []
        self._live = list(range(len(places)))
        self._dice = 0
        idle_awake = (1 - config.p_sleep) / (2 - config.p_sleep)
        for (node_id, x, y, heading, charge), seed in zip(places, seeds):
            self._dice = seed
            node = node_class(config, node_id, x, y, self._random, heading)
            if charge < 1:
                node.account.correct(charge)
            # Start in the idle network's steady state, not with all waking in step.
            if self._random() < idle_awake:
                node.wake()
            self.nodes.append(node)

    def _random(self) -> float:
        # Each node gets a fresh seed each step, so one extra draw cannot shift all later ones.
        value = self._dice
        self._dice = (value * 741103597 + 12345) % DICE_SIDES
        return (value >> 6) / (DICE_SIDES >> 6)

    def settings(self) -> "tuple[list[int], list[tuple[int, float, float | None]]]":
        """Return every node's state, and (index, range, aim) for those in HPS."""
        states = [node.state for node in self.nodes]
        nodes = self.nodes
        return states, [
            (i, nodes[i].range_m, nodes[i].aim_rad) for i in self._live if states[i] == HPS
        ]

    def sense(
        self, died: list[int], detections: list[int], scans: "list[Any]", seeds: list[int]
    ) -> "tuple[Sent, list[int]]":
        """`scans` holds (index, readings). Return the reports, and who is now awake."""
        if died:
            gone = set(died)
            self._live = [index for index in self._live if index not in gone]
        self._seeds = seeds
        detected = set(detections)
        readings = dict(scans)
        sent = []
        self._awake = []
        for index in self._live:
            node = self.nodes[index]
            for payload in node.sense(index in detected, readings.get(index, ())):
                sent.append((index, payload))
            if node.state != SLEEP:
                self._awake.append(index)
        return sent, self._awake

    def exchange(self, name: str, deliveries: "Deliveries") -> "Sent":
        """Deliver the last round's payloads, and run the round called `name`."""
        self._deliver(deliveries)
        sent = []
        for index in self._awake:
            self._dice = self._seeds[index] ^ 0x15555555
            for payload in getattr(self.nodes[index], name)():
                sent.append((index, payload))
        return sent

    def switch(self, deliveries: "Deliveries") -> list[float]:
        """End the step, and return the joules that each node has spent."""
        self._deliver(deliveries)
        for index in self._live:
            self._dice = self._seeds[index]
            self.nodes[index].switch()
        return [node.account.spent_j for node in self.nodes]

    def estimates(self) -> list[tuple[int, int, float, float]]:
        """Return (index, track, x, y) for every fused track of every awake node."""
        return [(i, t[0], t[1], t[2]) for i in self._awake for t in self.nodes[i].fused]

    def _deliver(self, deliveries: "Deliveries") -> None:
        for payload, receivers in deliveries:
            for index in receivers:
                self.nodes[index].receive(payload)
