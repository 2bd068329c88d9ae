"""Learning from a few long recordings whose model is slightly wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmf_jax as jmf
from jmf_jax._utils.pytree import replace
from jmf_jax.inference.run import apply_pass, outlier_pass
from jmf_jax.inference.scores import score_filter
from jmf_jax.learn.choice import chosen
from jmf_jax.learn.recipe import train
from jmf_jax.learn.training import Training

pytestmark = pytest.mark.slow

BUDGET = {
    "epochs": 2,
    "batches": 60,
    "batch_size": 8,
    "segment": 50,
    "hidden_size": 8,
    "mode_size": 8,
}


def drive(x, u, p):
    angle = u[1] + p["offset"]
    return x + p["scale"] * u[0] * jnp.array([jnp.cos(angle), jnp.sin(angle)])


MODEL = jmf.Model(
    [jmf.Mode(drive, lambda x, u: x)],
    ["x", "y"],
    ["gps_x", "gps_y"],
    ["speed", "compass", "hacc"],
    parameters={"scale": jmf.Parameter(1.0, 0.05), "offset": jmf.Parameter(0.0, 0.1)},
    accuracy={"gps_x": "hacc", "gps_y": "hacc"},
)


def drives(seed):
    """Wheels that read 5% low, a compass 0.15 rad off, and fixes of which 3% are wild."""
    rng, shape = np.random.default_rng(seed), (4, 400)
    compass, hacc = rng.normal(0, 0.1, shape).cumsum(1), rng.choice([1.0, 4], shape)
    steps = 1.05 * np.stack([np.cos(compass + 0.15), np.sin(compass + 0.15)], -1)
    xs = (steps + rng.normal(0, 0.05, steps.shape)).cumsum(1)
    wild = rng.random(shape) < 0.03
    ys = xs + hacc[..., None] * rng.normal(size=xs.shape) + 40 * wild[..., None]
    hacc[rng.random(shape) < 0.1] = np.nan
    return jmf.Trajectories(ys, xs, inputs=np.stack([np.ones(shape), compass, hacc], -1)), wild


@pytest.fixture(scope="module")
def training():
    return Training(MODEL, drives(0)[0], None, 0, "quick", BUDGET)


def assert_learned(filter):
    assert filter.model.parameters["scale"].value == pytest.approx(1.05, abs=0.02)
    assert filter.model.parameters["offset"].value == pytest.approx(0.15, abs=0.02)


@pytest.mark.parametrize("name", ["fitted-imm", "neural-imm", "jmfnet", "kalmannet"])
@pytest.mark.long
def test_parameters_are_learned_and_stored(name, training, tmp_path):
    jmf.save(train(name, training).filter, tmp_path)
    filter = jmf.load(tmp_path, MODEL)
    assert_learned(filter)
    scores = score_filter(filter, drives(1)[0])
    assert scores["mse"] < 0.5 and 0.88 < scores["coverage"] < 0.99


@pytest.mark.long
def test_parameters_are_learned_without_true_states():
    data = replace(drives(0)[0], states=None)
    assert_learned(jmf.fit("fitted-imm", MODEL, data, **BUDGET))


def test_the_wild_fixes_are_the_ones_set_aside(training):
    (data, wild), filter = drives(1), train("fitted-imm", training).filter
    marked = apply_pass(
        outlier_pass, filter, data.observations, np.zeros(2), None, data.inputs
    ).mean.any(-1)
    assert (
        marked[wild].mean() > 0.95
        and marked[~wild & np.isfinite(data.inputs[..., 2])].mean() < 0.03
    )


def test_auto_keeps_the_simpler_filter_unless_another_clearly_wins(training):
    found = train("fitted-imm", training)
    good, bad = found.validated, replace(found.validated, model=MODEL)
    checks = found.validation, found.validation
    verdict = chosen({"first": bad, "second": good}, *checks)[1]
    assert "chose second: it did best" in verdict and "the latest reading" in verdict
    assert chosen({"first": good, "second": good}, *checks)[0] == "first"


@pytest.mark.long
def test_a_constant_correction_mends_a_biased_model():
    system = jmf.systems.quadratic(mismatch=1.0)
    train, test = (system.sample(jax.random.key(k), 256) for k in range(2))
    fitted = jmf.fit("fitted-imm", system.model, train, epochs=2)
    told = jmf.IMM(system.model, system.statistics)
    with_it, without = (score_filter(each, test)["mse"] for each in (fitted, told))
    assert with_it < 0.75 * without
