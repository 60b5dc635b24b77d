"""Stone Soup's EKF and JPDA with a two-point initiator, as a peer for `poser track`."""

import functools
import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDA
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker
from stonesoup.types.angle import Bearing
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater

from poser.config import Config

from ..files import Reading
from .gospa import Places

_EPOCH = datetime(2000, 1, 1)
_FALSE_RETURNS_PER_SCAN = 0.3


def _tracker(config: Config, coast_s: float, reach_m: float) -> Any:
    # This density gives a step's velocity the variance that the firmware's model gives it.
    motion = ConstantVelocity(config.accel_m_s2**2 * config.step_s)
    predictor = ExtendedKalmanPredictor(CombinedLinearGaussianTransitionModel([motion, motion]))
    updater = ExtendedKalmanUpdater(None)
    deleter = UpdateTimeDeleter(timedelta(seconds=coast_s + config.step_s / 2))
    nearest = DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=3)
    joint = PDAHypothesiser(
        predictor,
        updater,
        clutter_spatial_density=_FALSE_RETURNS_PER_SCAN / (2 * math.pi * reach_m),
        prob_detect=config.p_detect,
        prob_gate=0.999,
    )
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState([0, 0, 0, 0], np.diag([0, 1, 0, 1]) * config.speed_m_s**2),
        measurement_model=None,
        deleter=UpdateTimeDeleter(timedelta(seconds=1.5 * config.step_s)),
        data_associator=GNNWith2DAssignment(nearest),
        updater=updater,
        min_points=2,
    )
    return MultiTargetMixtureTracker(
        initiator=initiator,
        deleter=deleter,
        detector=None,
        data_associator=JPDA(joint),
        updater=updater,
    )


def places_at(
    instants_s: Sequence[float], readings: Sequence[Reading], config: Config, coast_s: float
) -> list[Places]:
    """Return the tracks at each instant. Every scan is applied at its own time."""
    noise = np.diag([math.radians(config.sigma_bearing_deg), config.sigma_range_m]) ** 2

    @functools.lru_cache(maxsize=64)
    def sensor(x_m: float, y_m: float) -> Any:
        return CartesianToBearingRange(
            ndim_state=4,
            mapping=(0, 2),
            noise_covar=noise,
            translation_offset=np.array([[x_m], [y_m]]),
        )

    def moment(t_s: float) -> datetime:
        return _EPOCH + timedelta(milliseconds=round((t_s - instants_s[0]) * 1000))

    scans: dict[datetime, set[Any]] = {moment(t_s): set() for t_s in instants_s}
    for row in readings:
        model = sensor(row.sensor_x, row.sensor_y)
        seen = Detection([Bearing(row.bearing), row.range], moment(row.t), measurement_model=model)
        scans.setdefault(moment(row.t), set()).add(seen)
    tracker = _tracker(config, coast_s, max(1.0, *(row.range for row in readings)))
    places = {}
    for when in sorted(scans):
        _, tracks = tracker.update_tracker(when, scans[when])
        places[when] = [(float(t.state_vector[0, 0]), float(t.state_vector[2, 0])) for t in tracks]
    return [places[moment(t_s)] for t_s in instants_s]
