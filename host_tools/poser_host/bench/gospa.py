"""The generalised optimal sub-pattern assignment metric (Rahmathullah and others, 2017)."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

Places = Sequence[tuple[float, float]]

CUT_OFF_M = 1.0


def gospa(tracks: Places, truth: Places) -> float:
    """With p = 1 and alpha = 2: matched distances, plus half the cut-off for each one unmatched."""
    unmatched = abs(len(tracks) - len(truth)) * CUT_OFF_M / 2
    if not (tracks and truth):
        return unmatched
    distances = np.linalg.norm(np.array(tracks)[:, None] - np.array(truth), axis=2)
    costs = np.minimum(distances, CUT_OFF_M)
    return float(costs[linear_sum_assignment(costs)].sum()) + unmatched
