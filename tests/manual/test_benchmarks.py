import numpy as np
import pytest

from benchmarks import paper, report, uwb_data
from benchmarks.experiments import EXPERIMENTS, runs_of
from benchmarks.uwb_data import read_drives


def test_the_manual_shows_the_committed_results():
    tables = report.committed_tables()
    for page in report.PAGES:
        assert "<!-- table" in page.read_text()
        assert report.filled(page.read_text(), tables) == page.read_text()


def test_the_paper_preset_has_the_papers_counts():
    runs = {run for name in EXPERIMENTS for run in runs_of(name, "paper")}
    plain = [run for run in runs if run.filter == "jmfnet" and not run.tuning]
    assert sum(run.setting.name == "lorenz_noise_db=10" for run in plain) == 10
    assert sum(run.setting.name == "quadratic" for run in plain) == 25


def test_the_sixteen_published_uwb_figures(data_dir):
    drives = read_drives(data_dir / "uwb/upstream")
    found = uwb_data.other_rmses(drives)
    assert np.mean(list(found["LS"].values())) == pytest.approx(0.908, abs=5e-4)
    assert np.mean(list(found["ESKF"].values())) == pytest.approx(0.854, abs=5e-4)
    held = [
        d.name for fold, part in uwb_data.folds(drives).items() if "drives" in fold for d in part
    ]
    assert sorted(held) == sorted(found["LS"]) and len(held) == 8


def test_every_run_that_the_manual_shows_is_committed():
    results = report.Results(report.RESULTS / "quick")
    runs = runs_of("manual", "quick")
    assert not [run.name for run in runs if not results.of(run)]


def test_an_interrupted_experiment_resumes_where_it_stopped(tmp_path, monkeypatch):
    performed = []

    def perform(run, preset, metr_la):
        performed.append(run)
        if len(performed) == 3:
            raise KeyboardInterrupt
        return {"test": {"mse": 1.0}}

    monkeypatch.setattr(paper, "perform", perform)
    asked = runs_of("patrol", "quick")
    with pytest.raises(KeyboardInterrupt):
        paper.perform_missing(asked, tmp_path, "quick", None)
    paper.perform_missing(asked, tmp_path, "quick", None)
    assert performed == asked[:3] + asked[2:]
    assert all(map(report.Results(tmp_path / "quick").of, asked))
