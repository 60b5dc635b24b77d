"""The supervisor: a probabilistic automaton over Sleep, LPS and HPS (Algorithm 1).

A row is (chance of LPS, chance of HPS) for the next step; the rest is the chance of Sleep. Every
reason to be awake gives a row, and the most awake row wins.

    In Sleep                               (1 - p_sleep, 0)
    In LPS, nothing unexplained            (0, 0)
    In HPS, nothing known or measured      (1, 0)
    A detection that no track explains     (0, 1)
    Selected for a track                   (0, 1)
    On the track's path, not selected      (DOPS, 0)

The sensor's answer is the draw that the paper writes as P_LPS and P_HPS.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    Row = tuple[float, float]

SLEEP, LPS, HPS = 0, 1, 2
TO_SLEEP, TO_LPS, TO_HPS = (0.0, 0.0), (1.0, 0.0), (0.0, 1.0)

# The alphabet. A sleeping node has no information, and emits the null symbol.
NO_TARGET, TARGET, NULL = 0, 1, 2


def most_awake(a: "Row", b: "Row") -> "Row":
    hps = max(a[1], b[1])
    return max(a[0] + a[1], b[0] + b[1]) - hps, hps


def next_state(row: "Row", draw: float) -> int:
    """Return the state that a uniform draw from [0, 1) picks."""
    if draw < row[1]:
        return HPS
    return LPS if draw < row[0] + row[1] else SLEEP
