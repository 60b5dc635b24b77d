"""The EKF and JPDA against textbook forms in double precision."""

import itertools
import math

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import multivariate_normal
from ulab import numpy as np

from poser.config import Config
from poser.ekf import Track
from poser.jpda import association_weights
from poser.tracker import Tracker

CONFIG = Config()


def make_track(state, sigmas=(0.2, 0.25, 0.3, 0.3, 0.05), track_id=1):
    correlation = numpy.eye(5) + 0.5 * (numpy.eye(5, k=2) + numpy.eye(5, k=-2))
    track = Track(track_id, state, np.array((correlation * numpy.outer(sigmas, sigmas)).tolist()))
    track.confirmed = True
    return track


def state_of(track):
    return numpy.array([track.x, track.y, track.vx, track.vy, track.turn])


def turned(state, dt):
    """Solve the turn's differential equation, with no closed form."""
    rates = numpy.zeros((5, 5))
    rates[0, 2] = rates[1, 3] = 1
    rates[2, 3], rates[3, 2] = -state[4], state[4]
    return expm(rates * dt) @ state


@pytest.mark.parametrize("turn", [0.0, 1e-9, -1e-4, 0.19, 0.21, -1.5])
def test_prediction_follows_the_turn_and_its_numerical_jacobian(turn):
    track = make_track((3.0, -2.0, 1.2, -0.7, turn))
    state, cov, dt = state_of(track), numpy.array(track.cov.tolist()), 0.5
    jacobian = numpy.array(
        [(turned(state + h, dt) - turned(state - h, dt)) / 2e-6 for h in numpy.eye(5) * 1e-6]
    ).T
    gain = numpy.array([[dt**2 / 2, 0, 0], [0, dt**2 / 2, 0], [dt, 0, 0], [0, dt, 0], [0, 0, dt]])
    pushes = [CONFIG.accel_m_s2, CONFIG.accel_m_s2, math.radians(CONFIG.turn_accel_deg_s2)]

    track.predict(CONFIG, dt)

    assert state_of(track) == pytest.approx(turned(state, dt), abs=1e-5)
    expected = jacobian @ cov @ jacobian.T + gain @ numpy.diag(pushes) ** 2 @ gain.T
    assert numpy.array(track.cov.tolist()) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("bearing", [0.3, math.pi - 0.004, -math.pi + 0.004, -2.0])
def test_update_matches_a_range_and_bearing_ekf_on_both_sides_of_pi(bearing):
    track = make_track((8 * math.cos(bearing), 8 * math.sin(bearing), 1.0, 0.5, 0.0))
    state, cov = state_of(track), numpy.array(track.cov.tolist())
    c, s = math.cos(bearing), math.sin(bearing)
    observe = numpy.array([[c, s, 0, 0, 0], [-s / 8, c / 8, 0, 0, 0]])
    noise = numpy.diag([CONFIG.sigma_range_m, math.radians(CONFIG.sigma_bearing_deg)]) ** 2
    gain = cov @ observe.T @ numpy.linalg.inv(observe @ cov @ observe.T + noise)
    measured = math.remainder(bearing + 0.01, math.tau)

    track.update([(1.0, track.linearise(CONFIG, 0.0, 0.0, (8.05, measured)))])

    assert state_of(track) == pytest.approx(state + gain @ [0.05, 0.01], abs=1e-3)
    assert numpy.array(track.cov.tolist()) == pytest.approx(cov - gain @ observe @ cov, abs=4e-4)


def enumerated_weights(ratios):
    """Sum over every joint event. A reading's choice of None is clutter."""
    sums = [dict.fromkeys(dict(options), 0.0) for options in ratios]
    total = 0.0
    for event in itertools.product(*[[(None, 1.0), *options] for options in ratios]):
        used = [track for track, _ in event if track is not None]
        if len(used) == len(set(used)):
            weight = math.prod(ratio for _, ratio in event)
            total += weight
            for reading, (track, _) in enumerate(event):
                if track is not None:
                    sums[reading][track] += weight
    return [{track: weight / total for track, weight in row.items()} for row in sums]


@given(st.lists(st.dictionaries(st.integers(0, 3), st.floats(1e-4, 1e8)), max_size=5))
def test_jpda_weights_match_a_full_enumeration(gates):
    ratios = [list(options.items()) for options in gates]
    for ours, theirs in zip(association_weights(ratios), enumerated_weights(ratios), strict=True):
        assert dict(ours) == pytest.approx(theirs, abs=1e-9)


def test_jpda_stays_a_distribution_in_a_crowd_too_large_to_enumerate():
    rng = numpy.random.default_rng(0)
    ratios = [list(enumerate(rng.uniform(1, 1e4, 14).tolist())) for _ in range(14)]
    weights = numpy.array([[w for _, w in row] for row in association_weights(ratios)])
    assert weights.min() >= 0
    assert weights.sum(axis=0).max() <= 1 + 1e-9
    assert weights.sum(axis=1) == pytest.approx(1, abs=0.01)


def test_two_close_tracks_take_the_moments_of_the_joint_mixture():
    config = Config(clutter_per_scan=2.0)
    tracker = Tracker(config)
    tracker.tracks = [
        make_track((6.0, y, 1.0, 0.0, 0.0), track_id=i) for i, y in enumerate((0, 0.4))
    ]
    readings = [(6.0, 0.02), (6.05, 0.05), (6.3, -0.02)]
    odds = config.p_detect / (1 - 0.999 * config.p_detect) / (2.05 / (math.pi * 100))
    ratios, outcomes = [[] for _ in readings], {}
    for i, track in enumerate(tracker.tracks):
        state, cov = state_of(track), numpy.array(track.cov.tolist())
        outcomes[i, None] = state, cov
        for j, reading in enumerate(readings):
            x, y, xx, xy, yy = track.linearise(config, 0.0, 0.0, reading)
            spread = cov[:2, :2] + [[xx, xy], [xy, yy]]
            gain = cov[:, :2] @ numpy.linalg.inv(spread)
            outcomes[i, j] = state + gain @ ([x, y] - state[:2]), cov - gain @ cov[:2]
            ratios[j].append((i, odds * multivariate_normal(state[:2], spread).pdf([x, y])))
    weights = enumerated_weights(ratios)

    tracker.scan(0.0, 0.0, 10.0, readings)

    for i, track in enumerate(tracker.tracks[:2]):
        shares = {j: weights[j][i] for j in range(3)}
        assert sorted(shares.values())[1] > 0.1  # Nearest neighbour would not do.
        shares[None] = 1 - sum(shares.values())
        mean = sum(share * outcomes[i, j][0] for j, share in shares.items())
        cov = sum(
            share * (outcomes[i, j][1] + numpy.outer(*[outcomes[i, j][0] - mean] * 2))
            for j, share in shares.items()
        )
        assert state_of(track) == pytest.approx(mean, abs=1e-4)
        assert numpy.array(track.cov.tolist()) == pytest.approx(cov, abs=1e-4)


def run_pattern(pattern, config=CONFIG):
    """Return, after each step, whether there is a confirmed track. An x is a reading."""
    tracker, confirmed = Tracker(config), ""
    for mark in pattern:
        tracker.predict(0.5)
        tracker.begin_step()
        tracker.scan(0.0, 0.0, 10.0, [(4.0, 1.0)] if mark == "x" else [])
        tracker.end_step()
        tracker.drop_lost()
        confirmed += "T" if any(track.confirmed for track in tracker.tracks) else "."
    return confirmed


@pytest.mark.parametrize(
    ("pattern", "confirmed"),
    [("xx", ".T"), ("x.x", "..T"), ("x..x", "...."), ("xx...x....", ".TTTTTTTT.")],
)
def test_two_of_three_confirm_and_four_misses_delete(pattern, confirmed):
    assert run_pattern(pattern) == confirmed


def test_m_and_n_are_configurable():
    assert run_pattern("x.x.x", Config(confirm_hits=3, confirm_steps=5)) == "....T"
    assert run_pattern("x.x.x", Config(confirm_hits=3, confirm_steps=4)) == "....."


def test_a_full_table_keeps_confirmed_tracks_in_range_then_the_nearest_newcomers():
    tracker = Tracker(CONFIG)
    tracker.tracks = [make_track((x, 0.0, 0.0, 0.0, 0.0), track_id=x) for x in (9, 14)]
    tracker.scan(0.0, 0.0, 10.0, [(r, 2.0) for r in range(8, 0, -1)])
    assert [round(track.distance(0, 0)) for track in tracker.tracks] == [9, 1, 2, 3]


def test_readings_at_zero_range_or_not_numbers_do_no_harm():
    tracker = Tracker(CONFIG)
    for _ in range(5):
        tracker.predict(0.5)
        tracker.begin_step()
        tracker.scan(0, 0, 5, [(0.0, 0.0), (math.nan, 1.0), (2.0, math.inf), (-1.0, 0.0)])
        tracker.end_step()
    (track,) = tracker.tracks
    assert track.confirmed
    assert track.distance(0, 0) < 1e-3
    assert numpy.linalg.eigvalsh(track.cov.tolist()).min() > 0


def test_an_old_reading_is_compared_with_where_the_target_was():
    track = make_track((5.0, 0.0, 2.0, 0.0, 0.0))
    assert track.linearise(CONFIG, 0.0, 0.0, (4.4, 0.0, 0.3))[:2] == pytest.approx((5.0, 0.0))
