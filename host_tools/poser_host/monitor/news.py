"""The lines that a running monitor prints."""

import time

from ..files.text import shown
from .live import LiveSite
from .state import Change

_PHRASES = {
    "connected": "gateway connected",
    "disconnected": "{cause}",
    "appeared": "track {track} appeared",
    "ended": "track {track} ended",
    "enter": "track {track} entered {zone}",
    "exit": "track {track} left {zone}",
    "silent": "node {node} is silent",
    "back": "node {node} is back",
    "restarted": "node {node} restarted",
    "fault": "node {node} reports a fault: {faults}",
}


class News:
    def __init__(self, live: LiveSite) -> None:
        self._live = live
        self._problems: list[str] = []
        self._calibrating = False

    def lines(self, changes: list[Change]) -> list[str]:
        state = self._live.state
        news = [(c["time"], self._phrase(c)) for c in changes if c["event"] in _PHRASES]
        problems = self._live.problems()
        news += [(state.now_s, problem) for problem in problems if problem not in self._problems]
        if self._problems and not problems:
            news.append((state.now_s, "all is well again"))
        self._problems = problems
        if state.gateway and (state.gateway["calibrating_s"] > 0) != self._calibrating:
            self._calibrating = not self._calibrating
            over = f"calibration is over, with {state.sightings} sightings"
            news.append((state.now_s, "calibrating: walk the site" if self._calibrating else over))
        return [f"{time.strftime('%H:%M:%S', time.localtime(t))} {text}" for t, text in news]

    def _phrase(self, change: Change) -> str:
        state = self._live.state
        words = change | {"cause": state.cause, "faults": ", ".join(change.get("faults", ()))}
        if "zone" in change:
            words["zone"] = shown(state.zones[change["zone"]].name)
        return _PHRASES[change["event"]].format(**words)
