import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jmf_jax as jmf
from jmf_jax.inference.scores import score_estimates, score_filter

COV = np.array([[4.0, 1], [1, 1]])
DATA = jmf.Trajectories(np.zeros((2, 1)), [[1.0, 3], [2, np.nan]], modes=[0, 1])


def test_scores_by_hand_with_an_unlabelled_component():
    estimate = jmf.Estimate(
        np.zeros((1, 2, 2)), np.tile(COV, (1, 2, 1, 1)), np.tile([0.9, 0.1], (1, 2, 1))
    )
    nll = -multivariate_normal.logpdf([1, 3], cov=COV) - multivariate_normal.logpdf(2, cov=4)
    expected = {"mse": 14 / 3, "nll": nll / 3, "nees": (31 / 3 + 1) / 3, "coverage": 2 / 3}
    assert score_estimates([(DATA, estimate)]) == pytest.approx({**expected, "mode_accuracy": 0.5})


def test_a_nan_estimate_is_not_left_out():
    assert score_estimates([(DATA, jmf.Estimate(np.array([[[1, np.nan], [2, 0]]])))])["mse"] is None


def test_score_and_plot_give_python_what_the_commands_give(linear, tracks, tmp_path):
    imm = jmf.IMM(linear.model, linear.statistics)
    estimate = jmf.run(imm, tracks.observations, tracks.x0)
    assert jmf.score(estimate, tracks) == pytest.approx(score_filter(imm, tracks), rel=1e-5)
    one = jax.tree.map(lambda leaf: leaf[0], estimate)
    assert jmf.score(one, tracks.states[0])["mse"] == pytest.approx(
        np.mean((one.mean - tracks.states[0]) ** 2)
    )
    with pytest.raises(jmf.InputError, match="shape"):
        jmf.score(one, tracks.states)
    picture = jmf.plot(estimate, tracks, model=linear.model, trajectory=3, path=tmp_path / "a.png")
    assert picture.axes[0].get_ylabel() == "x" and (tmp_path / "a.png").stat().st_size > 10_000
    np.testing.assert_array_equal(picture.axes[0].lines[-1].get_ydata(), estimate.mean[3, :, 0])
    assert len(jmf.plot(one, show="modes").axes) == 1 and len(jmf.plot(one).axes) == 4
