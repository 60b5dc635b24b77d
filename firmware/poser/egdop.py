"""Energy-based geometric dilution of precision (section 5.2.3).

Node j adds the outer product of a vector a_j to the matrix J. So det J is the sum, over pairs, of
their squared cross products, and trace J the sum of their squared lengths. Neither sum cancels in
float32, and the score of every next member, or of every swap, is one vector expression.
"""

from ulab import numpy as np

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


def egdop_choice(
    candidates: "Sequence[Sequence[float]]", reach_x: float, reach_y: float, count: int
) -> list[int]:
    """Return the indices of `count` candidates with a high det J / trace J, in rising order.

    A candidate is (east of the prediction, north of it, energy left), in any units. The reaches
    are the candidate ellipse's half-axes. Ties, as among collinear nodes, go to the first.
    """
    size = len(candidates)
    if size <= count:
        return list(range(size))
    easts, norths, weights = np.array(candidates).T
    # On top of the target the paper's weight is infinite and its bearing undefined.
    easts = easts + 1e-6 * reach_x
    across, along = easts / reach_x, norths / reach_y
    weights = (weights + 1e-5) / np.maximum(across * across + along * along, 1e-4)
    scales = np.sqrt(weights / (easts * easts + norths * norths + 1e-20))
    pairs = (easts * scales).reshape((size, 1)) * (norths * scales)
    pairs = pairs - pairs.T
    pairs *= pairs

    chosen: list[int] = []
    links, taken = np.zeros(size), np.zeros(size)
    det = trace = 0.0
    scores = pairs / (weights.reshape((size, 1)) + weights) if count > 1 else weights
    for _ in range(count):
        if chosen:
            scores = (links + det) / (weights + trace)
        index = np.argmax(scores) % size  # At first, one of the best pair.
        chosen.append(index)
        det += links[index]
        trace += weights[index]
        links += pairs[index]
        links[index] = taken[index] = -1e30

    for _ in range(2 * count if count > 1 else 0):
        rows = np.take(pairs, chosen, axis=0)
        links = np.sum(rows, axis=0)
        own_links = np.take(links, chosen).reshape((count, 1))
        own_weights = np.take(weights, chosen).reshape((count, 1))
        det, trace = np.sum(own_links) / 2, np.sum(own_weights)
        scores = links + taken - rows
        scores += det - own_links
        scores /= weights + (trace - own_weights)
        seat, index = divmod(np.argmax(scores), size)
        if not scores[seat, index] > 1.0001 * det / trace:
            break
        taken[chosen[seat]], taken[index] = 0.0, -1e30
        chosen[seat] = index
    return sorted(chosen)
