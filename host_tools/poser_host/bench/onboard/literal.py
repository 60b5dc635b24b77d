"""The baseline: selection and the game as the paper prints them. Runs on MicroPython.

Each candidate's matrix and each action's cells are made once. Then every subset is summed, and each
Maxlogit iteration takes the utilities of the present and the trial action over the whole grid.
"""

from math import atan2, cos, exp, sin, sqrt

from ulab import numpy as np

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from poser.config import Config

ITERATIONS = 500


def _subsets(size: int, count: int) -> "Iterator[list[int]]":
    members = list(range(count))
    last, spare = count - 1, size - count
    while True:
        yield members
        seat = last
        while members[seat] == spare + seat:
            if not seat:
                return
            seat -= 1
        members[seat] += 1
        for later in range(seat + 1, count):
            members[later] = members[later - 1] + 1


def best_subset(
    candidates: list[tuple[float, float, float]], reach_x_m: float, reach_y_m: float, count: int
) -> list[int]:
    """Try every `count` of the (east, north, energy) candidates for the highest EGDOP."""
    # Three scalars a candidate are quicker than a 2 x 2 ulab array.
    terms = []
    for east, north, energy in candidates:
        bearing = atan2(north, east)
        weight = energy / ((east / reach_x_m) ** 2 + (north / reach_y_m) ** 2)
        s, c = sin(bearing), cos(bearing)
        terms.append((weight * s * s, -weight * s * c, weight * c * c))
    best, highest = [], -1.0
    for members in _subsets(len(terms), count):
        xx = xy = yy = 0.0
        for member in members:
            a, b, c = terms[member]
            xx += a
            xy += b
            yy += c
        value = (xx * yy - xy * xy) / (xx + yy)
        if value > highest:
            best, highest = list(members), value
    return best


def maxlogit(
    config: "Config",
    players: list[tuple[float, float]],
    xx: float,
    xy: float,
    yy: float,
    random: "Callable[[], float]",
) -> list[int]:
    """Return each player's action: 0 for off, else its level plus one."""
    cells = config.grid_cells
    sx, sy = sqrt(xx), sqrt(yy)
    rho = xy / (sx * sy)
    across = np.linspace(3 / cells - 3, 3 - 3 / cells, cells)
    down = across.reshape((cells, 1))
    exponent = down * down - down * across * (2 * rho) + across * across
    worth = np.exp(exponent / (2 * rho * rho - 2)).flatten()
    worth /= np.sum(worth)
    covers = []
    for east, north in players:
        dx, dy = down * sx - east, across * sy - north
        squared = (dx * dx + dy * dy).flatten()
        covers.append([squared < 0.0] + [squared <= r * r for r in config.ranges_m])
    watts = [config.lps_w] + [config.hps_w + config.hps_w_per_m * r for r in config.ranges_m]
    costs = [power / (len(players) * watts[-1]) for power in watts]
    gains = worth * (config.cover_gain + config.excess_penalty)
    penalties = worth * config.excess_penalty

    def reward(degree: "np.ndarray") -> float:
        return np.dot(np.minimum(degree, config.n_select), gains) - np.dot(degree, penalties)

    joint = [0] * len(players)
    for _ in range(ITERATIONS):
        player, new = int(random() * len(players)), int(random() * len(costs))
        others = covers[player][0]
        for other, action in enumerate(joint):
            if other != player:
                others = others + covers[other][action]
        null = reward(others) - costs[0]
        old = joint[player]
        present = reward(others + covers[player][old]) - costs[old] - null
        trial = reward(others + covers[player][new]) - costs[new] - null
        if random() < exp(max(min(trial - present, 0) / config.game_temperature, -50)):
            joint[player] = new
    return joint
