"""The sensor node's run loop: it gives the core its time, its sensors and its radio.

Awake, a step is the instant at which the head's readings hold, three rounds of frames, and the
switch of state. In Sleep the core is not stepped at all. The chip dozes until the PIR fires, or
until a brief sniff catches the call that one tracking node repeats throughout each step.
"""

import gc
from random import getrandbits
from struct import pack, unpack
from time import ticks_add, ticks_diff, ticks_ms, ticks_us  # type: ignore[attr-defined]

from machine import lightsleep
from micropython import const

from ..pfsa import HPS
from .options import wake_ms
from .rhythm import Rhythm

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ..heads.head import Head
    from ..heads.pir import Pir
    from ..node import Node
    from ..radio.link import Link
    from .app import App
    from .battery import Battery
    from .options import BoardOptions
    from .slots import Slots
    from .turns import Turns

_CALL = const(0x14)  # Version 1, kind 4; then the sender, and where the target is heading.
_CALL_FORMAT = "<BHff"
_CALL_SIZE = const(11)
_NO_PHASE = const(0xFFFF)
_LONGEST_DOZE_MS = const(5000)
_CONSOLE_MS = const(20)
_LATE_MS = const(25)
_DRAIN_FRAMES = const(32)


class NodeRunner:
    # For tests on a bench. `inject` stands in for the PIR and the head.
    inject: "Callable[[], tuple[bool, Any]] | None" = None
    on_step: "Callable[[NodeRunner], object] | None" = None

    steps = 0
    step_us = 0  # Spent on the scan and in the core, in the last step.
    overruns = 0

    def __init__(
        self,
        app: "App",
        options: "BoardOptions",
        node: "Node",
        battery: "Battery",
        pir: "Pir",
        head: "Head",
        link: "Link",
        slots: "Slots | Turns",
    ) -> None:
        self.app, self.options, self.node, self.battery = app, options, node, battery
        self.pir, self.head, self.link, self.slots = pir, head, link, slots
        self.instant_ms = self._due_ms = self._call_ms = self._sniff_ms = ticks_ms()
        self.rhythm = Rhythm(node.id, round(1000 * node.config.step_s), self.instant_ms)
        self._calls: list[bytes] = []
        self._asleep = True
        if link.uplink:
            link.uplink.vitals = self.vitals

    @property
    def state(self) -> int:
        return self.node.state

    @property
    def ready(self) -> bool:
        return self.head.learnt

    def step(self) -> None:
        self.battery.tend()
        self._check_parts()
        uplink = self.link.uplink
        calibrating = bool(uplink and uplink.calibrating and self.node.available)
        if not (self.node.state or self.inject or calibrating):
            self._doze()
            return
        if self._asleep:
            self._join(False)
        self._track(calibrating)

    def stop(self) -> None:
        self.head.off(True)
        self.link.off()
        if self.link.far:
            self.link.far.off()
        self._meter()
        self.battery.store()

    def vitals(self) -> tuple[int, int, int]:
        """Return the battery's millivolts, the bits of `health.FAULTS`, and the uptime."""
        battery, link = self.battery, self.link
        radio_failed = link.failed or bool(link.far and link.far.failed)
        faults = self.head.failed | self.pir.stuck << 1 | radio_failed << 2 | battery.flat << 3
        faults |= battery.storage_failed << 4 | self.app.crashed << 5
        return battery.millivolts, faults, battery.uptime_s

    def _check_parts(self) -> None:
        # A stuck PIR does not count: so is one amid a crowd, and the head still works.
        head_failed = self.head.failed and not self.inject
        self.node.available = not (head_failed or self.link.failed or self.battery.flat)

    def _track(self, calibrating: bool) -> None:
        link, head, rhythm, slots = self.link, self.head, self.rhythm, self.slots
        link.on()
        self._meter()
        # Calls are many, and tell a node that has company nothing new.
        link.ignore_kind = 0 if rhythm.alone else _CALL & 15
        self.instant_ms = instant_ms = rhythm.instant_ms
        self._listen(instant_ms)

        node, uplink = self.node, link.uplink
        self.step_us = 0
        began_us = ticks_us()
        if self.inject:
            detected, readings = self.inject()
        else:
            readings = head.finish(instant_ms) if node.state == HPS or calibrating else None
            if readings:
                readings = [(r, bearing + node.heading_rad, age) for r, bearing, age in readings]
            detected = self.pir.detected()
        if uplink and calibrating:
            uplink.sightings(readings, node.heading_rad, instant_ms)
        late = self._round(0, node.sense(detected, readings), began_us)

        self._check_parts()
        next_ms = ticks_add(instant_ms, rhythm.step_ms)
        self.node.head_ready = bool(self.inject) or head.ready_by(next_ms)
        began_us = ticks_us()
        late |= self._round(1, self.node.offer(), began_us)

        # The game is the one stage that can go: without an answer, players use a safe range.
        self.node.shed |= self._phase_ms() > slots.closes_ms[1] + _LATE_MS
        began_us = ticks_us()
        shed = self._round(2, self.node.select(), began_us)
        self.overruns += late or shed

        node = self.node
        began_us = ticks_us()
        node.switch()
        node.shed = shed
        self._plan_calls()
        if uplink:
            uplink.update(node, instant_ms)
        self.step_us += ticks_diff(ticks_us(), began_us)
        if uplink and slots.uplink_ms:
            self._listen(ticks_add(instant_ms, slots.uplink_ms))
            uplink.flush()
        self._advance(calibrating)
        self.steps += 1
        if self.on_step:
            self.on_step(self)
        gc.collect()  # Now, so that it does not strike in a slot.

    def _round(self, stage: int, payloads: list[bytes], began_us: int) -> bool:
        """Send in this stage's window, and listen to its end. Return whether it was missed."""
        self.step_us += ticks_diff(ticks_us(), began_us)
        close_ms = self.slots.closes_ms[stage]
        late = bool(payloads) and self._phase_ms() > close_ms
        sends = self.slots.schedule(stage, payloads)
        # A late frame may still be of use, but its repeat would only make the next round late.
        link, last = self.link, None
        for phase_ms, payload in sends[: len(payloads)] if late else sends:
            self._listen(ticks_add(self.instant_ms, phase_ms))
            if link.send(payload, self._phase_ms(), last == (payload, link.sent)):
                self.rhythm.speak()
                last = payload, link.sent
        self._listen(ticks_add(self.instant_ms, close_ms))
        return late

    def _advance(self, calibrating: bool) -> None:
        """Fix the next instant, and set the head for it."""
        node, head, rhythm = self.node, self.head, self.rhythm
        shift_ms = rhythm.advance(ticks_add(ticks_ms(), head.window_ms))
        if shift_ms:
            node.shift(shift_ms / 1000)
        if rhythm.jumped and node.available:
            node.wake()  # It has yet to hear what its new company knows.
        aim_rad = None if node.aim_rad is None else node.aim_rad - node.heading_rad
        if self.inject or self.battery.flat:
            head.off(True)
        elif calibrating:
            head.start(rhythm.instant_ms, len(node.config.ranges_m) - 1)
        elif node.state == HPS:
            head.start(rhythm.instant_ms, node.level, aim_rad, node.aim_spread_rad, node.turn)
        elif node.warm or (node.state and head.is_on and not node.tracks):
            # After an empty search the PIR may ask for another, and a cold head would be late.
            head.standby(aim_rad)
        else:
            head.off()
        self._due_ms = ticks_ms()
        self._meter()

    def _plan_calls(self) -> None:
        """Of the nodes that measure a track, the first in its fusion calls for it."""
        node = self.node
        ahead_s = node.config.lookahead_s / 2
        self._calls = []
        for _, x, y, vx, vy, _, _, first in node.fused:
            if first and node.state and not self.link.lora:
                call = pack(_CALL_FORMAT, _CALL, node.id, x + vx * ahead_s, y + vy * ahead_s)
                self._calls.append(call)
        self._call_ms = ticks_ms()

    def _phase_ms(self) -> int:
        return min(ticks_diff(ticks_ms(), self.instant_ms), _NO_PHASE - 1)

    def _listen(self, until_ms: int) -> None:
        """Wait, serving the head, the console, the calls and whatever is heard."""
        link, calls = self.link, self._calls
        overtime = _DRAIN_FRAMES
        while overtime:
            if ticks_diff(ticks_ms(), self._due_ms) >= 0:
                wait_ms = min(_CONSOLE_MS if self.app.attend() else 250, self._poll_head())
                self._due_ms = ticks_add(ticks_ms(), wait_ms)
            now_ms = ticks_ms()
            wait_ms = ticks_diff(self._due_ms, now_ms)
            if calls:
                if ticks_diff(now_ms, self._call_ms) >= 0:
                    calls.append(calls.pop(0))
                    phase_ms = ticks_diff(now_ms, self.rhythm.instant_ms) % self.rhythm.step_ms
                    link.send(calls[0], phase_ms)
                    self._call_ms = ticks_add(now_ms, self.options.sniff_ms * 5 // 6)
                wait_ms = min(wait_ms, ticks_diff(self._call_ms, now_ms))
            left_ms = ticks_diff(until_ms, now_ms)
            payload = link.receive(max(min(wait_ms, left_ms), 0))
            if payload:
                self._hear(payload)
                overtime -= left_ms <= 0
            elif left_ms <= wait_ms:
                return

    def _poll_head(self) -> int:
        if self.inject or self.battery.flat:
            return _LONGEST_DOZE_MS
        was_on = self.head.is_on
        wait_ms = self.head.poll()
        if self.head.is_on != was_on:
            self._meter()
        return wait_ms

    def _hear(self, payload: bytes) -> None:
        link, node = self.link, self.node
        if link.phase_ms == _NO_PHASE:
            return
        in_step = self.rhythm.hear(link.sender, ticks_add(link.sent_ms, -link.phase_ms))
        if self._asleep:
            if node.available and self.head.learnt and (link.lora or self._is_near(payload)):
                node.wake()
        elif in_step and node.state and payload[0] != _CALL:
            node.receive(payload)

    def _is_near(self, call: bytes) -> bool:
        """Whether this is a call about a target that could come within range before long."""
        if call[0] != _CALL or len(call) != _CALL_SIZE:
            return False
        node, config = self.node, self.node.config
        _, _, x, y = unpack(_CALL_FORMAT, call)
        reach_m = config.ranges_m[-1] + config.speed_m_s * config.lookahead_s / 2
        return (x - node.x) ** 2 + (y - node.y) ** 2 < reach_m**2

    def _doze(self) -> None:
        node, link, head, rhythm = self.node, self.link, self.head, self.rhythm
        pause_ms = (
            rhythm.step_ms // 2 if link.lora else wake_ms(node.config.step_s, node.wake_chance)
        )
        now_ms = ticks_ms()
        if not self._asleep:
            self._asleep = True
            self._sniff_ms = ticks_add(now_ms, pause_ms)
        head.off(self.battery.flat)
        if self.battery.flat:
            head.rest(1)  # Or after a week its due time would seem to lie ahead.
        if link.uplink:
            link.uplink.update(node, now_ms)
        useful = node.available and head.learnt
        moved = self.pir.detected() and useful
        if moved or link.busy or ticks_diff(now_ms, self._sniff_ms) >= 0:
            # Uneven, so that no two nodes go on missing each other.
            self._sniff_ms = ticks_add(now_ms, pause_ms - (pause_ms * getrandbits(8) >> 12))
            if link.busy or not self.battery.flat:
                self._sniff()
            if moved or node.state:
                self._join(moved)
            return

        if self.battery.flat or not link.lora:  # A LoRa modem listens on while the chip sleeps.
            link.off()
        self._meter()
        wait_ms = min(ticks_diff(self._sniff_ms, ticks_ms()), self._poll_head(), _LONGEST_DOZE_MS)
        self._due_ms = ticks_ms()
        if self.app.attend() or head.is_on or not self.options.light_sleep:
            self._listen(ticks_add(ticks_ms(), min(wait_ms, 100)))
            if node.state:
                self._join(False)
        elif wait_ms > 0:
            if not self.pir.arm():
                wait_ms = min(wait_ms, 1000)
            self._meter(True)
            radio: Any = (link.far or link).radio
            getattr(radio, "doze", lightsleep)(wait_ms)
            self._meter()

    def _sniff(self) -> None:
        link = self.link
        link.ignore_kind = 0
        self._meter(radio=True)
        link.on()
        self.rhythm.restart(ticks_add(ticks_ms(), -self.rhythm.step_ms))
        self._listen(ticks_add(ticks_ms(), 0 if link.lora else self.options.sniff_ms))

    def _join(self, moved: bool) -> None:
        """Start stepping: on the rhythm just heard, or else on a new one."""
        rhythm, now_ms = self.rhythm, ticks_ms()
        self._asleep = False
        self.node.shift(abs(ticks_diff(now_ms, self.instant_ms)) / 1000)
        self.node.wake()
        # A frame that waited in a LoRa modem does not tell when it came.
        if not self.link.lora and 0 < ticks_diff(now_ms, rhythm.instant_ms) < 2 * rhythm.step_ms:
            rhythm.advance(now_ms)
            if not rhythm.alone:
                return
        # Nobody to listen to: go straight to the switch, which starts the head.
        rhythm.restart(ticks_add(now_ms, -self.slots.closes_ms[-1] if moved else 0))

    def _meter(self, asleep: bool = False, radio: bool = False) -> None:
        options, link = self.options, self.link
        for channel in (link, link.far):
            if channel and channel.airtime_us:
                self.battery.transmit(channel.airtime_us)
                channel.airtime_us = 0
        self.battery.draw(
            options.sleep_ma if asleep else options.cpu_ma,
            options.radio_ma if radio or link.is_on else 0.0,
            self.head.power_mw,
        )
