"""DOPS: the chance that a node's range will hold the target (section 5.3)."""

from math import erf, exp, pi, sqrt

_STRIPS = 12


def chance_in_range(
    east_m: float, north_m: float, xx: float, xy: float, yy: float, range_m: float
) -> float:
    """Integrate a Gaussian, centred east and north of a node, over the node's disc.

    Good to 0.02 unless it is over ten times as long as wide, which process noise prevents.
    """
    distance = sqrt(east_m * east_m + north_m * north_m)
    if abs(distance - range_m) > 4 * sqrt(xx + yy):
        return 1.0 if distance < range_m else 0.0
    # Cut the disc into strips along the line of sight; each strip's integral is two erfs.
    c, s = (east_m / distance, north_m / distance) if distance else (1.0, 0.0)
    across = max(xx * s * s - 2 * xy * c * s + yy * c * c, 1e-9)
    shared = (yy - xx) * c * s + xy * (c * c - s * s)
    spread = sqrt(2 * max(xx + yy - across - shared * shared / across, 1e-9))
    half = min(range_m, 4 * sqrt(across))
    width = 2 * half / _STRIPS
    total = 0.0
    for strip in range(_STRIPS):
        aside = (strip + 0.5) * width - half
        chord = sqrt(range_m * range_m - aside * aside)
        centre = distance + aside * shared / across
        inside = erf((chord - centre) / spread) + erf((chord + centre) / spread)
        total += inside * exp(-aside * aside / (2 * across))
    return min(total * width / (2 * sqrt(2 * pi * across)), 1.0)
