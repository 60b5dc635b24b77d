"""DANS: candidate regions, the energy exchange, and who senses at what range (section 5.2).

An offer carries its sender's place relative to the prediction and the level that it needs. Nodes
decide on those integers alone, their own too, so all that hear the same offers agree. A node that
reports puts its offer in the report, so only newcomers spend a frame on one.
"""

from math import sqrt

from .egdop import egdop_choice
from .frames import OFF, PARTLY

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .config import Config
    from .ekf import Track

    Terms = tuple[int, int, int, int]  # An offer as sent: east, north, level, energy.
    # Level needed, squared distance, node id, cm east and north of the prediction, energy.
    # Sorting them puts the cheapest first.
    Offer = tuple[int, int, int, int, int, int]

FULL_ENERGY = 65535


def covering_level(config: "Config", east_m: float, north_m: float, xx: float, yy: float) -> int:
    """Return the lowest level whose candidate ellipse holds a node, or PARTLY."""
    margin_x, margin_y = 3 * sqrt(xx), 3 * sqrt(yy)
    for level, range_m in enumerate(config.ranges_m):
        a, b = range_m - margin_x, range_m - margin_y
        if a > 0 and b > 0 and (east_m / a) ** 2 + (north_m / b) ** 2 <= 1:
            return level
    return PARTLY


def store_offer(config: "Config", offers: "dict[int, Offer]", sender: int, terms: "Terms") -> None:
    """File an offer for one track. Of too many, the cheapest stay."""
    east, north, level, energy = terms
    if level != OFF:
        if level >= len(config.ranges_m):
            level = PARTLY
        offers[sender] = level, east * east + north * north, sender, east, north, energy
        if len(offers) > config.max_candidates:
            del offers[max(offers.values())[2]]


def useful_level(config: "Config", offers: "list[Offer]", remaining: float) -> int:
    """Return the highest level at which a node with this much energy could still win a seat."""
    seats, rivals = config.n_select, config.reserve * FULL_ENERGY
    if remaining < config.reserve:
        seats, rivals = max(seats - 1, 1), 0
    levels = sorted([offer[0] for offer in offers if offer[5] >= rivals])
    return levels[seats - 1] if len(levels) >= seats else PARTLY


def by_egdop(offers: "list[Offer]", track: "Track", range_m: float, count: int) -> "list[Offer]":
    """Return the `count` offers with the best EGDOP, by rising id."""
    offers = sorted(offers, key=lambda offer: offer[2])
    candidates = [(o[3] / 100, o[4] / 100, o[5] / FULL_ENERGY) for o in offers]
    # A node that lost reports may be less certain than those that offered.
    reach_x = max(range_m - 3 * sqrt(track.xx), 0.1 * range_m)
    reach_y = max(range_m - 3 * sqrt(track.yy), 0.1 * range_m)
    return [offers[index] for index in egdop_choice(candidates, reach_x, reach_y, count)]


def choose(
    config: "Config", offers: "list[Offer]", track: "Track"
) -> "tuple[list[Offer], list[Offer]]":
    """Return the nodes that sense unless a leader says otherwise, and the players, if any."""
    fresh = [offer for offer in offers if offer[5] >= config.reserve * FULL_ENERGY]
    if len(fresh) < config.n_select:
        # A node on its reserve is not spent on the last seat, which adds accuracy, not coverage.
        spare = sorted([offer for offer in offers if offer not in fresh])
        covering = len([offer for offer in fresh if offer[0] != PARTLY])
        return fresh + spare[: max(max(config.n_select - 1, 1) - covering, 0)], []
    offers = fresh
    base = [offer for offer in offers if offer[0] == 0]
    if len(base) >= config.n_select:
        return by_egdop(base, track, config.ranges_m[0], config.n_select), []
    extended = [offer for offer in offers if offer[0] != PARTLY]
    if len(extended) <= config.n_select:
        return sorted(offers)[: config.n_select], []
    players = by_egdop(extended, track, config.ranges_m[-1], config.n_players)
    return sorted(players)[: config.n_select], players


def leader(players: "list[Offer]") -> int:
    """Return the id of the player with the most energy; of equals, the lowest."""
    return min([(-player[5], player[2]) for player in players])[1]
