"""`poser track`, on readings made here from known paths."""

import csv
import math
import random

import pytest

from poser.config import Config
from poser_host.cli import main
from poser_host.files import Reading
from poser_host.tracking import track_readings


def crossing(t):
    return [(-6 + 1.2 * t, 4 + 0.1 * t), (6 - 1.2 * t, 5.6 - 0.1 * t)]


def track(tmp_path, capsys, scans, *flags, offset=(0, 0), start=0):
    """`scans` holds (t, sensor); each sees both walkers."""
    rng = random.Random(1)
    lines = ["t,sensor_x,sensor_y,range,bearing"]
    for t, (sx, sy) in scans:
        for x, y in crossing(t):
            range_m = rng.gauss(math.hypot(x - sx, y - sy), 0.05)
            bearing = rng.gauss(math.atan2(y - sy, x - sx), math.radians(0.5))
            lines.append(f"{t + start:.3f},{sx + offset[0]},{sy + offset[1]},{range_m},{bearing}")
    (tmp_path / "r.csv").write_text("\n".join(lines))
    noise = ["--sigma-range", "0.05", "--sigma-bearing-deg", "0.5", "--accel", "0.2"]
    assert main(["track", str(tmp_path / "r.csv"), *noise, *flags]) == 0
    header, *rows = csv.reader(capsys.readouterr().out.splitlines())
    assert header == ["t", "track", "x", "y", "vx", "vy"]
    return [
        (float(t) - start, name, float(x) - offset[0], float(y) - offset[1])
        for t, name, x, y, _, _ in rows
    ]


def assert_follows_both(rows):
    followed = {}
    for t, name, x, y in rows:
        errors = [math.dist((x, y), place) for place in crossing(t)]
        assert min(errors) < 0.3
        followed.setdefault(name, set()).add(errors.index(min(errors)))
    assert sorted(map(tuple, followed.values())) == [(0,), (1,)]


@pytest.mark.parametrize("interval", [0.1, 1 / 3, 0.5, 1.0])
def test_rows_come_at_the_scans_own_times(tmp_path, capsys, interval):
    times = [round(0.2 + i * interval, 3) for i in range(round(10 / interval))]
    rows = track(tmp_path, capsys, [(t, (0, 0)) for t in times])
    assert_follows_both(rows)
    assert sorted({row[0] for row in rows}) == times[1:]


def test_sensors_that_move_and_take_turns_at_odd_times(tmp_path, capsys):
    rng = random.Random(2)
    times = sorted(rng.uniform(0, 10) for _ in range(70))
    rows = track(tmp_path, capsys, [(t, rng.choice([(t - 5, 0), (0, 10)])) for t in times])
    assert_follows_both(rows)
    assert len(rows) >= 34


def test_map_coordinates_and_a_unix_clock_lose_no_precision(tmp_path, capsys):
    scans = [(i / 2, (0, 0)) for i in range(20)]
    assert_follows_both(track(tmp_path, capsys, scans, offset=(5e5, 5.4e6), start=1.7e9))


def test_coast_sets_how_long_an_unseen_track_is_listed(tmp_path, capsys):
    scans = [(i / 2, (0, 0)) for i in range(20) if not 10 <= i < 13]
    for flags, listed in (((), [5.0]), (("--coast", "0"), []), (("--coast", "2"), [5, 5.5, 6])):
        rows = track(tmp_path, capsys, scans, *flags)
        assert sorted({row[0] for row in rows if 5 <= row[0] <= 6}) == listed


def test_predictions_are_no_longer_listed_once_missed_tracks_have_proved_to_be_gone():
    seen = [*range(6), *range(20, 26), 40]
    readings = [Reading(i / 2, 0.0, 0.0, 3 + i % 20 / 2, 0.5) for i in seen]
    steps = [round(2 * row.t) for row in track_readings(readings, Config())]
    assert steps == [*range(1, 7), *range(21, 26)]


def test_a_bad_noise_figure_names_its_flag(capsys):
    assert main(["track", "r.csv", "--sigma-range", "-1"]) == 2
    assert "--sigma-range: tracking.sigma_range_m must be from" in capsys.readouterr().err
