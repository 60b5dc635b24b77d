"""Where a site's local metres lie on the Earth, or on a surveyor's grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

Point = tuple[float, float]
# Boards compute in float32, which resolves a millimetre up to about this distance.
LOCAL_LIMIT_M = 10_000.0
_EARTH_RADIUS_M = 6_371_000.0


@dataclass(frozen=True)
class Origin:
    """The place of x = 0, y = 0: a WGS 84 latitude and longitude, grid coordinates, or both."""

    latitude: float | None = None
    longitude: float | None = None
    easting: float = 0.0
    northing: float = 0.0

    @classmethod
    def near_latlons(cls, latlons: Sequence[Point]) -> "Origin":
        """Return the south-west corner of these places, even across the date line."""
        first = cls(*latlons[0])
        xs, ys = zip(*(first.from_latlon(*latlon) for latlon in latlons), strict=True)
        latitude, longitude = first.to_latlon(min(xs), min(ys))
        return cls(round(latitude, 8), round(longitude, 8))

    @classmethod
    def near_grid(cls, points: Sequence[Point]) -> "Origin":
        """Return the whole hundred metres south-west of these points."""
        easting, northing = (100.0 * (min(axis) // 100) for axis in zip(*points, strict=True))
        return cls(easting=easting, northing=northing)

    @property
    def is_geographic(self) -> bool:
        return self.latitude is not None

    def to_latlon(self, x: float, y: float) -> Point:
        import pymap3d

        drop_m = (x * x + y * y) / (2 * _EARTH_RADIUS_M)  # The ground curves away from the plane.
        latitude, longitude, _ = pymap3d.enu2geodetic(x, y, -drop_m, *self._anchor())
        return float(latitude), float(longitude)

    def from_latlon(self, latitude: float, longitude: float) -> Point:
        import pymap3d

        x, y, up = pymap3d.geodetic2enu(latitude, longitude, 0.0, *self._anchor())
        if up < -_EARTH_RADIUS_M:  # The far side of the Earth must not project onto the site.
            return float(x), math.copysign(float(up), y)
        return float(x), float(y)

    def to_grid(self, x: float, y: float) -> Point:
        return x + self.easting, y + self.northing

    def to_local(self, x: float, y: float) -> Point:
        """Shift a point on the grid. One that is already local is nearer zero, and stays."""
        shifted = x - self.easting, y - self.northing
        return shifted if math.hypot(*shifted) < math.hypot(x, y) else (x, y)

    def _anchor(self) -> tuple[float, float, float]:
        if self.latitude is None or self.longitude is None:
            raise ValueError("this origin has no latitude and longitude")
        return self.latitude, self.longitude, 0.0
