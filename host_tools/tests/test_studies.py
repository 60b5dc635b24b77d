"""`poser study`: tables, resuming, and the same results on Dask."""

import csv
import json

import pytest
from scipy import stats

from poser_host.cli import main
from poser_host.studies import runner
from poser_host.studies.experiments import STUDIES
from poser_host.studies.plots import write_plot
from poser_host.studies.table import estimates
from poser_host.studies.trials import Point, Trial, run_trial

SMALL_FIELD = (("world.height_m", 100.0), ("world.width_m", 100.0))


def study(folder, *flags):
    assert main(["study", "egdop", "--out", str(folder), "--runs", "3", *flags]) == 0
    return (folder / "egdop.csv").read_text()


def test_the_table_gives_students_interval_of_the_trials(tmp_path):
    first = next(csv.DictReader(study(tmp_path, "--workers", "1").splitlines()))
    point = Point("egdop", least_charge=0.5)
    values = [run_trial(Trial(point, seed))[first["metric"]] for seed in range(3)]
    interval = stats.ttest_1samp(values, 0).confidence_interval()
    assert (float(first["ci95_low"]), float(first["ci95_high"])) == pytest.approx(
        interval, rel=1e-4
    )
    assert (tmp_path / "egdop.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_cut_off_in_mid_write_runs_only_what_is_missing(tmp_path, monkeypatch):
    whole = study(tmp_path, "--workers", "1")
    ledger = tmp_path / "trials.jsonl"
    lines = ledger.read_text().strip().split("\n")
    ledger.write_text("\n".join(lines[:13]) + "\n" + lines[13][:40])
    ran = []
    monkeypatch.setattr(runner, "run_trial", lambda trial: ran.append(trial) or run_trial(trial))
    assert study(tmp_path, "--workers", "1") == whole
    assert len(ran) == len(lines) - 13

    monkeypatch.setattr(runner, "fingerprint", lambda: "other code")
    study(tmp_path, "--workers", "1")
    assert len(ran) == 2 * len(lines) - 13


@pytest.mark.parametrize("name", ["egdop.csv", "egdop.png"])
def test_a_users_file_of_the_same_name_is_kept(tmp_path, capsys, name):
    (tmp_path / name).write_text("mine")
    assert main(["study", "egdop", "--out", str(tmp_path)]) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"


def test_a_newer_ledger_is_refused(tmp_path, capsys):
    (tmp_path / "trials.jsonl").write_text(json.dumps({"format": 2, "code": ""}))
    assert main(["study", "egdop", "--out", str(tmp_path)]) == 2
    assert "line 1: format 2" in capsys.readouterr().err


def test_processes_and_a_dask_cluster_give_identical_results(tmp_path):
    distributed = pytest.importorskip("distributed")
    trials = [Trial(Point(duration_s=8, loss=0.2), seed, SMALL_FIELD) for seed in range(4)]
    expected = [run_trial(trial) for trial in trials]
    assert runner.run_trials(trials, runner.Ledger(tmp_path / "a"), "", workers=2) == expected
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=2, scheduler_port=0, **options) as cluster:
        address = cluster.scheduler_address
        assert runner.run_trials(trials, runner.Ledger(tmp_path / "b"), "", 1, address) == expected
        on_dask = study(tmp_path / "dask", "--scheduler", address)
    assert on_dask == study(tmp_path / "here", "--workers", "1")


def test_an_idle_tube_lives_as_long_as_its_power_predicts():
    point = Point("lifetime", "ans", targets=0, battery_scale=0.0005, density=3e-4)
    result = run_trial(Trial(point, 0, (("world.pir_p_false", 0.0),)))
    assert result["life_h"] == pytest.approx(137592 / 1.755 / 3600, rel=0.015)
    assert result["half_life_h"] == pytest.approx(result["life_h"] / 2, rel=0.03)


SAMPLES = {
    "field": Trial(Point(duration_s=12), 1, SMALL_FIELD),
    "gap": Trial(Point("gap", gap_m=30, density=4e-4), 1, SMALL_FIELD[:1]),
    "lifetime": Trial(Point("lifetime", battery_scale=2e-4, density=6e-4), 1),
    "egdop": Trial(Point("egdop"), 1),
    "game": Trial(Point("game"), 1, SMALL_FIELD[:1]),
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_each_kind_of_trial_gives_every_metric_of_its_studies(tmp_path, kind):
    result = run_trial(SAMPLES[kind])
    for name, each in STUDIES.items():
        points = list(dict.fromkeys(each.points(False)))
        if points[0].kind == kind:
            assert len(each.points(True)) >= len(points)
            rows = estimates(each, [Trial(point, 0) for point in points], [result] * len(points))
            assert set(each.metrics) <= {row.metric for row in rows}
            if name not in ("energy", "pose", "egdop"):  # Their panels are like others'.
                write_plot(tmp_path / "plot.png", each, rows, 1)
