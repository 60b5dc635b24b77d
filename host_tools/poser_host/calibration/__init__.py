"""Node positions and headings from one person's walk. docs/calibration.md has the method."""

from .result import Calibration, NodeFit, calibrate
from .sightings import Sightings

__all__ = ["Calibration", "NodeFit", "Sightings", "calibrate"]
