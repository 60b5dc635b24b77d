"""DUPS: trust, track-to-track association and fusion of one step's reports (section 5.1).

Reports of one target share a prior, so averaging them would count it many times. Instead the best
report is the base, and each other one adds only the fix that its sender measured in this step.
Those fixes are independent of the base, whether or not every node had the same prior.
"""

from math import radians
from struct import unpack_from

from .ekf import invert, separation
from .frames import ENTRY_SIZES, HEADER_SIZE, REPORT, REPORT_MOTION, Report
from .tracker import GATE, overlap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .config import Config
    from .ekf import Track

_OUTLIER = 25.0  # A fix five sigma from the base measured something else.


class Group:
    """The fused track of the reports that describe one target, the base first."""

    def __init__(self, reports: list[Report]) -> None:
        self.reports = reports
        self.track = reports[0].track()
        self.track.age = max([report.age for report in reports])

    def seen_by(self, node_id: int) -> bool:
        return any([report.fix and report.sender == node_id for report in self.reports])

    def add_fixes(self) -> None:
        track = self.track
        ixx = ixy = iyy = px = py = 0.0
        for report in self.reports[1:]:
            if report.fix:
                x, y, xx, xy, yy = report.fix
                x -= track.x
                y -= track.y
                if separation(x, y, track.xx + xx, track.xy + xy, track.yy + yy) < _OUTLIER:
                    xx, xy, yy, _ = invert(xx, xy, yy)
                    ixx += xx
                    ixy += xy
                    iyy += yy
                    px += xx * x + xy * y
                    py += xy * x + yy * y
        if ixx:
            xx, xy, yy, _ = invert(ixx, ixy, iyy)
            fix = track.x + xx * px + xy * py, track.y + xy * px + yy * py, xx, xy, yy
            track.update(((1.0, fix),))


class Fusion:
    """Collects a step's reports. When full it keeps those nearest to x, y."""

    def __init__(self, config: "Config", capacity: int, x_m: float, y_m: float, reach_m: float):
        self.config = config
        self.entries: dict[tuple[int, int], tuple[float, int, bytes]] = {}
        self._capacity = capacity
        self._x, self._y, self._reach = x_m, y_m, reach_m

    def add(self, sender: int, payload: bytes) -> None:
        """Keep, undecoded, the tracks that are in reach or soon will be. Most are not."""
        size = ENTRY_SIZES[REPORT]
        entries, limit, ahead_s = self.entries, self._reach**2, self.config.lookahead_s
        for start in range(HEADER_SIZE, len(payload), size):
            track_id, x_mm, y_mm, _, _, _, vx, vy = unpack_from(REPORT_MOTION, payload, start)
            east, north = x_mm / 1000 - self._x, y_mm / 1000 - self._y
            squared = east * east + north * north
            if (
                squared <= limit
                or (east + vx * ahead_s) ** 2 + (north + vy * ahead_s) ** 2 <= limit
            ):
                entries[sender, track_id] = squared, sender, bytes(payload[start : start + size])
                if len(entries) > self._capacity:
                    del entries[max(entries, key=lambda key: entries[key])]

    def trusts(self, report: Report) -> bool:
        """The paper's limit, taken at the reporter's own range and eased while it coasts."""
        config = self.config
        range_m = config.ranges_m[min(report.level, len(config.ranges_m) - 1)]
        variance = (range_m * radians(config.sigma_bearing_deg)) ** 2 + config.sigma_range_m**2
        return report.xx + report.yy <= config.trust_factor * variance * (1 + report.misses) ** 2

    def fuse(self, own: "list[Track]", node_id: int) -> "tuple[list[Track], list[Group]]":
        """Use up the reports. Return `own` brought up to date with them, and their groups."""
        groups = self._associate(self._trusted())
        for group in groups:
            group.add_fixes()
        unheard = []
        for track in own:
            for group in groups:
                if any([report.id == track.id for report in group.reports]):
                    if track.misses < group.track.misses:
                        group.track = track
                    group.track.fix = track.fix
                    break
            else:
                unheard.append(track)
                if track.age == 0:
                    track.age = -1  # Its first report was not trusted, so its id is still new.
        tracks = [group.track for group in groups]
        tracks.extend([track for track in unheard if not self._absorb(track, groups, node_id)])
        return tracks, [group for group in groups if not self._hands_over(group, groups, tracks)]

    def _trusted(self) -> list[Report]:
        """Decode the trusted reports: measured before coasting, then the tightest first."""
        reports = []
        for _, sender, entry in self.entries.values():
            try:
                report = Report(sender, entry)
            except ValueError:
                continue
            if self.trusts(report):
                reports.append(report)
        self.entries = {}
        reports.sort(key=lambda r: (r.misses, r.xx + r.yy, r.sender, r.id))
        return reports

    def _associate(self, reports: list[Report]) -> list[Group]:
        """Group reports by id, then join groups that are one target under two ids."""
        by_id: dict[int, list[Report]] = {}
        order = []
        for report in reports:
            if report.id not in by_id:
                by_id[report.id] = []
                order.append(report.id)
            by_id[report.id].append(report)
        joined: list[list[Report]] = []
        for track_id in order:
            members = by_id[track_id]
            likeness = [(self._unlikeness(members, other), i) for i, other in enumerate(joined)]
            if likeness and min(likeness)[0] < GATE:
                joined[min(likeness)[1]].extend(members)
            else:
                joined.append(members)
        groups = [Group(members) for members in joined]
        for group in groups:
            # The oldest id survives, so every node picks the same one.
            group.track.id = min([(-report.age, report.id) for report in group.reports])[1]
        return groups

    def _unlikeness(self, these: list[Report], those: list[Report]) -> float:
        a, b = these[0], those[0]
        opposed = (a.vx - b.vx) ** 2 + (a.vy - b.vy) ** 2 > 2 * self.config.speed_m_s**2
        if opposed or not (a.fix and b.fix):
            return GATE
        witnesses = [report.sender for report in these if report.fix]
        if any([report.fix and report.sender in witnesses for report in those]):
            return GATE  # One node measured both, so they are two.
        return separation(a.x - b.x, a.y - b.y, a.xx + b.xx, a.xy + b.xy, a.yy + b.yy)

    def _hands_over(self, group: Group, groups: list[Group], tracks: "list[Track]") -> bool:
        """Retire a coasting group whose target has been found again under a new id."""
        if group.track.misses and self._absorb(group.track, groups, -1):
            tracks.remove(group.track)
            return True
        return False

    def _absorb(self, track: "Track", groups: list[Group], node_id: int) -> bool:
        """Return whether a track that nobody vouched for is one of the measured groups."""
        best, least = None, GATE
        for group in groups:
            if group.track.misses or (track.fix and group.seen_by(node_id)):
                continue
            # A coasting track may continue only in one confirmed since, never in its neighbour.
            newborn = group.track.age <= track.misses
            if newborn or track.fix or not track.confirmed:
                apart = overlap(track, group.track)
                if apart < least:
                    best, least = group.track, apart
        if best:
            best.fix = best.fix or track.fix
            if track.confirmed and (-track.age, track.id) < (-best.age, best.id):
                best.id, best.age = track.id, track.age
        return best is not None
