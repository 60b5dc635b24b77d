"""The potential game that sets the players' ranges, solved by its leader (sections 5.2.4-5).

Only a range whose edge crosses the uncertainty zone, or the first to hold all of it, can be a best
reply, so a player has two or three actions rather than seven. Two matrix products then give the
utility of every player's every move, and hold until a move is accepted.
"""

from math import exp, sqrt

from ulab import numpy as np

from .frames import OFF

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .config import Config

_PER_LEVEL = 1e-5  # Where all ranges cost the same, the shorter one still wins.
_NO_GAIN = 1e-6


def _grid(
    config: "Config", players: list[tuple[float, float]], xx: float, xy: float, yy: float
) -> "tuple[list[tuple[int, int]], np.ndarray, np.ndarray]":
    """Return the actions (player, level), the cells that each covers, and the cells' worth.

    Action 0 is everyone's null action.
    """
    cells = config.grid_cells
    sx, sy = sqrt(xx), sqrt(yy)
    edge = 3 - 3 / cells  # The outermost cell centre, in sigmas.
    actions = [(-1, OFF)]
    crossing = []
    for player, (east, north) in enumerate(players):
        east, north = abs(east), abs(north)
        nearest = max(east - edge * sx, 0) ** 2 + max(north - edge * sy, 0) ** 2
        farthest = (east + edge * sx) ** 2 + (north + edge * sy) ** 2
        for level, range_m in enumerate(config.ranges_m):
            if range_m * range_m >= nearest:
                actions.append((player, level))
                if range_m * range_m >= farthest:
                    break
                crossing.append(len(actions) - 1)

    # With no edge in the zone all cells are alike, and merge into one.
    covers = np.ones((len(actions), cells * cells if crossing else 1), dtype=np.uint8)
    covers[0, :] = 0
    if not crossing:
        return actions, covers, np.ones(1)

    across = np.linspace(-edge, edge, cells) if cells > 1 else np.zeros(1)
    down = across.reshape((cells, 1))
    for action in crossing:
        player, level = actions[action]
        dx, dy = down * sx - players[player][0], across * sy - players[player][1]
        covers[action, :] = (dx * dx + dy * dy).flatten() <= config.ranges_m[level] ** 2
    # A cell's integral is close to the density at its centre, widened by the cell's own variance.
    variance = 1 + 3 / (cells * cells)
    rho = xy / (sx * sy * variance)
    slant = down - across * rho
    worth = np.exp((slant * slant / (1 - rho * rho) + across * across) / (-2 * variance)).flatten()
    return actions, covers, worth / np.sum(worth)


def play(
    config: "Config",
    players: list[tuple[float, float]],
    xx: float,
    xy: float,
    yy: float,
    random: "Callable[[], float]",
) -> list[int]:
    """Return each player's level, or OFF, at a Nash equilibrium.

    Players are (east, north) of the prediction, whose covariance is xx, xy, yy.
    """
    actions, covers, worth = _grid(config, players, xx, xy, yy)
    watts = [config.hps_w + config.hps_w_per_m * range_m for range_m in config.ranges_m]
    scale = 1 / (len(players) * max(watts[-1], 1e-6))
    costs = [0.0] + [
        (watts[level] - config.lps_w) * scale + level * _PER_LEVEL for _, level in actions[1:]
    ]
    # A move is (player, action); the null action is open to all.
    moves = [(player, 0) for player in range(len(players))]
    moves.extend([(actions[action][0], action) for action in range(1, len(actions))])
    # One more node on a cell earns `swing - penalty` while it is short of nodes, else `-penalty`.
    penalty = worth * config.excess_penalty
    swing = worth * config.cover_gain + penalty
    joint = [0] * len(players)
    widen: list[float] = []
    narrow: list[float] = []

    def appraise() -> None:
        # Ranges nest, so a move either only adds cells or only gives them up.
        degree = np.zeros(len(worth))
        for action in joint:
            if action:
                degree = degree + covers[action]
        widen[:] = np.dot(covers, swing * (degree < config.n_select) - penalty).tolist()
        narrow[:] = np.dot(covers, swing * (degree <= config.n_select) - penalty).tolist()

    def gain(move: tuple[int, int]) -> float:
        old, new = joint[move[0]], move[1]
        value = widen if new > old else narrow
        return value[new] - value[old] - costs[new] + costs[old]

    # Start from the best N_sel players taken alone. From all-off, as in the paper, Maxlogit keeps
    # whoever came first: replacing a player means passing through a far worse state.
    alone = np.dot(covers, swing - penalty).tolist()
    seats = config.n_select
    for loss, action in sorted([(costs[a] - alone[a], a) for a in range(1, len(actions))]):
        if seats and loss < 0 and not joint[actions[action][0]]:
            joint[actions[action][0]] = action
            seats -= 1
    appraise()

    best, potential, highest = list(joint), 0.0, 0.0
    for _ in range(config.game_iterations):
        move = moves[int(random() * len(moves)) % len(moves)]
        if joint[move[0]] != move[1]:
            change = gain(move)
            if change >= 0 or random() < exp(max(change / config.game_temperature, -50)):
                joint[move[0]] = move[1]
                appraise()
                potential += change
                if potential > highest + _NO_GAIN:
                    best, highest = list(joint), potential

    # Maxlogit may stop anywhere, so best replies lead from its best state to an equilibrium.
    if joint != best:
        joint[:] = best
        appraise()
    for _ in moves:
        move = max(moves, key=gain)
        if gain(move) <= _NO_GAIN:
            break
        joint[move[0]] = move[1]
        appraise()
    return [actions[action][1] for action in joint]
