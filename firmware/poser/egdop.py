"""Energy-based geometric dilution of precision (section 5.2.3).

Node j adds the outer product of a vector a_j to the matrix J. So det J is the sum, over pairs, of
their squared cross products, and trace J the sum of their squared lengths. Neither sum cancels in
float32, and every candidate's score as the next member is one vector expression.
"""

from math import sqrt

from ulab import numpy as np

_TAKEN = -1e30


def egdop_choice(
    candidates: list[tuple[float, float, float]], reach_x_m: float, reach_y_m: float, count: int
) -> list[int]:
    """Return the indices of `count` candidates with a high det J / trace J, in rising order.

    A candidate is (metres east of the prediction, metres north, share of energy left). The reaches
    are the candidate ellipse's half-axes. Ties, as among collinear nodes, go to the first.
    """
    size = len(candidates)
    if size <= count:
        return list(range(size))
    easts, norths, weights = [], [], []
    for east, north, energy in candidates:
        # On top of the target the paper's weight is infinite and its bearing undefined.
        squared = max((east / reach_x_m) ** 2 + (north / reach_y_m) ** 2, 1e-4)
        if east == 0 and north == 0:
            east = 1.0
        weight = max(energy, 1e-5) / squared
        scale = sqrt(weight / (east * east + north * north))
        easts.append(east * scale)
        norths.append(north * scale)
        weights.append(weight)
    if count == 1:
        return [weights.index(max(weights))]

    pairs = np.array(easts).reshape((size, 1)) * np.array(norths)
    pairs = pairs - pairs.T
    pairs = pairs * pairs + np.eye(size) * _TAKEN
    lengths = np.array(weights)

    def best_addition(members: list[int]) -> tuple[float, int]:
        links, det, trace = pairs[members[0]], 0.0, weights[members[0]]
        for member in members[1:]:
            det += links[member]
            trace += weights[member]
            links = links + pairs[member]
        scores = (links + det) / (lengths + trace)
        index = int(np.argmax(scores))
        return scores[index], index

    chosen = list(divmod(int(np.argmax(pairs / (lengths.reshape((size, 1)) + lengths))), size))
    best = 0.0
    while len(chosen) < count:
        best, index = best_addition(chosen)
        chosen.append(index)
    # Offer each seat in turn, oldest first, until nobody can be bettered.
    unchallenged = 1
    for _ in range(4 * count):
        if unchallenged >= count:
            break
        leaving = chosen.pop(0)
        score, index = best_addition(chosen)
        if index != leaving and score > best * 1.00001:
            best, leaving, unchallenged = score, index, 0
        chosen.append(leaving)
        unchallenged += 1
    return sorted(chosen)
