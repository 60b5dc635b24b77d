"""Robust least squares over the nodes' poses and the walker's path together.

The path is a chain of straight pieces, so sightings need not be simultaneous. Three kinds of
residual, each in its own standard deviations and under a robust loss, are minimised by
reweighted Gauss-Newton steps: sightings against the path, the path's changes of velocity, and
poses against the survey. The unknowns are the path's corners, (x, y, angle) for each node, and
one offset that all ranges share, since a head sees the near side of a body.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .sightings import Poses, Sightings, wrapped

_CORNER_EVERY_S = 0.2
_WANDER_M2_S3 = 0.3  # A walker's velocity changes by about sqrt(this x seconds).
_RANGE_OFFSET_SIGMA_M = 0.2
_LEAST_NOISE = np.array([0.01, np.radians(0.1)])
_WIDE_SCALES = (30.0, 15.0, 10.0, 7.0)  # Wide at first, to close what the first guess left open.
_FINAL_SCALE = 5.0
_INLIER_SIGMAS = 4.0
_MAX_STEPS = 30
_DAMPING = 1e-3
_NEAREST_M = 0.3  # Closer than this, a bearing says little and its slope explodes.


@dataclass(frozen=True)
class Anchor:
    """The survey, and how far it is trusted."""

    poses: Poses
    sigma_m: float
    sigma_rad: float


class Adjustment:
    def __init__(
        self, sightings: Sightings, start: Poses, anchor: Anchor, noise: tuple[float, float]
    ) -> None:
        self.sightings = sightings
        self.poses = start.copy()
        self.noise = np.array(noise)  # Of a range in metres and a bearing in radians.
        self.range_offset_m = 0.0
        self._offset_sigma_m = self._offset_error_m = _RANGE_OFFSET_SIGMA_M
        self._anchor = anchor
        self._corners_s = _corner_times(sightings.times_s)
        self._path = _densest(self._corners_s, sightings.times_s, start.on_site(sightings))
        self._blend = _blending(self._corners_s, sightings.times_s)
        self._bend = _bending(self._corners_s)
        count = len(sightings)
        self._seen_by = sparse.csr_matrix(
            (np.ones(count), (np.arange(count), sightings.nodes)), (count, len(start.positions))
        )

    def solve(self) -> None:
        for scale in _WIDE_SCALES:
            for _ in range(2):
                self._step(scale)
        for _ in range(8):
            self._step(_FINAL_SCALE, learn_noise=True)
        # A poorly seen offset trades against the site's scale, so it must earn its place.
        if abs(self.range_offset_m) < 4 * self._offset_error_m:
            self.range_offset_m, self._offset_sigma_m = 0.0, 1e-5
        for _ in range(_MAX_STEPS):
            if self._step(_FINAL_SCALE) < 5e-4:
                break

    @property
    def walker(self) -> np.ndarray:
        """Where the fitted path is at each sighting."""
        return self._blend @ self._path

    def residuals(self) -> np.ndarray:
        """Return each sighting's fitted less measured range (m) and bearing (rad), as two rows."""
        seen = self.sightings
        offsets = self.walker - self.poses.positions[seen.nodes]
        bearings_rad = np.angle(offsets) - self.poses.angles_rad[seen.nodes]
        return np.array(
            [
                abs(offsets) + self.range_offset_m - seen.ranges_m,
                wrapped(bearings_rad - seen.bearings_rad),
            ]
        )

    def inliers(self) -> np.ndarray:
        return np.hypot(*(self.residuals() / self._sigmas())) < _INLIER_SIGMAS

    def uncertainties(self) -> np.ndarray:
        """Return each node's standard errors (m, rad) among its neighbours, by sightings alone."""
        jacobian, _ = self._linearised(_FINAL_SCALE)
        count, split = len(self.poses.positions), 2 * len(self._path)
        jacobian = jacobian[: 2 * len(self.sightings) + 2 * self._bend.shape[0]]
        normal = (jacobian.T @ jacobian).tocsc()
        path = splu(normal[:split, :split] + _DAMPING * sparse.identity(split, format="csc"))
        errors = np.empty((count, 2))
        for node in range(count):
            own = normal[:, split + node + count * np.arange(3)].toarray()
            # The Schur complement leaves out what the path could absorb.
            information = own[split + node :: count][:3] - own[:split].T @ path.solve(own[:split])
            variances = np.diag(np.linalg.inv(information + 1e-6 * np.eye(3)))
            errors[node] = np.sqrt(abs(np.array([variances[0] + variances[1], variances[2]])))
        return errors

    def _sigmas(self) -> np.ndarray:
        # Sideways error never falls below a few centimetres, however near the walker is.
        least_rad = 0.3 * self.noise[0] / np.maximum(self.sightings.ranges_m, 0.05)
        return np.array(
            [np.full(len(least_rad), self.noise[0]), np.hypot(self.noise[1], least_rad)]
        )

    def _linearised(self, scale: float) -> tuple[sparse.csr_matrix, np.ndarray]:
        """Return the weighted Jacobian (path x, y; node x, y, angle; offset) and residuals."""

        def robust(size: np.ndarray, scale: float) -> np.ndarray:
            return 1 / np.sqrt(1 + (size / scale) ** 2)

        def scaled(factors: np.ndarray, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
            return sparse.diags(factors) @ matrix

        residuals, sigmas = self.residuals(), self._sigmas()
        # Squared, the weight is Geman and McClure's: unlike Cauchy's, it lets a crowd of
        # outliers, such as a second walker, pull no more than a few.
        weights = robust(np.hypot(*(residuals / sigmas)), scale) ** 2 / sigmas
        offsets = self.walker - self.poses.positions[self.sightings.nodes]
        outward = np.exp(1j * np.angle(offsets))
        slopes = weights * [outward, 1j * outward / np.maximum(abs(offsets), _NEAREST_M)]
        rows = [
            [scaled(part, self._blend) for part in (slope.real, slope.imag)]
            + [scaled(-part, self._seen_by) for part in (slope.real, slope.imag)]
            for slope in slopes
        ]
        rows[0] += [None, sparse.csr_matrix(weights[0][:, None])]
        rows[1] += [scaled(-weights[1], self._seen_by), None]

        bend = scaled(robust(abs(self._bend @ self._path), 2.0), self._bend)
        bends = bend @ self._path
        anchor = self._anchor
        moves = (self.poses.positions - anchor.poses.positions) / anchor.sigma_m
        turns = wrapped(self.poses.angles_rad - anchor.poses.angles_rad) / anchor.sigma_rad
        move_weights, turn_weights = robust(abs(moves), 3.0), robust(turns, 2.0)
        hold = sparse.diags(move_weights / anchor.sigma_m)
        offset = sparse.csr_matrix([[1 / self._offset_sigma_m]])
        blocks = (bend, bend, hold, hold, sparse.diags(turn_weights / anchor.sigma_rad), offset)
        rows += [[block if at == i else None for at in range(6)] for i, block in enumerate(blocks)]
        moves *= move_weights
        return sparse.bmat(rows, format="csr"), np.concatenate(
            [
                *(residuals * weights),
                *(bends.real, bends.imag, moves.real, moves.imag, turns * turn_weights),
                [self.range_offset_m / self._offset_sigma_m],
            ]
        )

    def _step(self, scale: float, learn_noise: bool = False) -> float:
        """Take one Gauss-Newton step, and return the furthest that a node moved."""
        jacobian, residuals = self._linearised(scale)
        normal = jacobian.T @ jacobian + _DAMPING * sparse.identity(jacobian.shape[1])
        factors = splu(
            normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        change = factors.solve(-(jacobian.T @ residuals))
        corners, count = len(self._path), len(self.poses.positions)
        path, poses = (
            change[: 2 * corners].reshape(2, -1),
            change[2 * corners : -1].reshape(3, count),
        )
        self._path += path[0] + 1j * path[1]
        self.poses.positions += poses[0] + 1j * poses[1]
        self.poses.angles_rad += poses[2]
        self.range_offset_m += change[-1]
        if learn_noise:
            self._offset_error_m = np.sqrt(
                factors.solve(np.eye(1, len(change), len(change) - 1)[0])[-1]
            )
            # The path absorbs part of the noise. Random probes of the hat matrix say how much.
            probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(residuals), 4))
            absorbed = np.mean(probes * (jacobian @ factors.solve(jacobian.T @ probes)), axis=1)
            inliers = self.inliers()
            freedom = (1 - absorbed[: 2 * len(inliers)].reshape(2, -1))[:, inliers].sum(axis=1)
            if freedom.min() > 20:
                squares = ((self.residuals() / self._sigmas())[:, inliers] ** 2).sum(axis=1)
                self.noise = np.maximum(self.noise * np.sqrt(squares / freedom), _LEAST_NOISE)
        return float(np.max(abs(poses)))


def _corner_times(times_s: np.ndarray) -> np.ndarray:
    """Corners fall on sightings' own instants, so simultaneous ones need no interpolation."""
    instants_s = np.unique(times_s).tolist()
    corners_s = instants_s[:1]
    for now_s, next_s in zip(instants_s[1:], [*instants_s[2:], np.inf], strict=False):
        since_s = now_s - corners_s[-1]
        if since_s > _CORNER_EVERY_S * 0.99 or (next_s - now_s > 1.0 and since_s > 0.01):
            corners_s.append(now_s)
    return np.array([*corners_s, corners_s[-1] + 1.0] if len(corners_s) < 2 else corners_s)


def _densest(corners_s: np.ndarray, times_s: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Start each corner where most sightings around its time agree."""
    lows = np.searchsorted(times_s, corners_s - 0.55)
    highs = np.searchsorted(times_s, corners_s + 0.55)
    path = np.full(len(corners_s), points[0])
    for corner, (low, high) in enumerate(zip(lows, highs, strict=True)):
        window = slice(low, high, 1 + (high - low) // 100)
        near = points[window]
        if len(near):
            timely = 1 / (1 + abs(times_s[window] - corners_s[corner]) / 0.25)
            support = (1 / (1 + abs(near[:, None] - near) ** 2)) @ timely
            path[corner] = near[np.argmax(support * timely**0.5)]
    return path


def _blending(corners_s: np.ndarray, times_s: np.ndarray) -> sparse.csr_matrix:
    """The matrix that takes the path's corners to its position at each time."""
    before = np.clip(np.searchsorted(corners_s, times_s, "right") - 1, 0, len(corners_s) - 2)
    share = np.minimum((times_s - corners_s[before]) / np.diff(corners_s)[before], 1)
    rows = np.arange(len(times_s))
    return sparse.csr_matrix(
        (np.r_[1 - share, share], (np.r_[rows, rows], np.r_[before, before + 1])),
        (len(times_s), len(corners_s)),
    )


def _bending(corners_s: np.ndarray) -> sparse.csr_matrix:
    """The matrix that takes the corners to each one's change of velocity, in sigmas."""
    spans_s = np.diff(corners_s)
    into, out = 1 / spans_s[:-1], 1 / spans_s[1:]
    sigmas = np.sqrt(_WANDER_M2_S3 * (spans_s[:-1] + spans_s[1:]) / 2)
    rows = np.arange(len(sigmas))
    return sparse.csr_matrix(
        (
            (np.array([into, -into - out, out]) / sigmas).ravel(),
            (np.tile(rows, 3), np.r_[rows, rows + 1, rows + 2]),
        ),
        (len(rows), len(corners_s)),
    )
