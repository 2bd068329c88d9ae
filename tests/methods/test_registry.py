"""A method from outside the package, declared in one place."""

import jax
import jax.numpy as jnp
import pytest
from flax import struct

import jmf_jax as jmf
from jmf_jax.estimation.scores import score_filter
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.filters.start import Start
from jmf_jax.methods import registry
from jmf_jax.methods.method import Method, with_initial_weights


class FixedGain(LearnedFilter, struct.PyTreeNode):
    model: jmf.Model
    start: Start
    params: dict

    def initial_weights(self, key):
        return {"gain": 0.1 * jnp.eye(4)[:, ::2]}

    def init(self, x0, P0=None):
        return jnp.asarray(x0)

    def step(self, x, y, u=None):
        mode = self.model.modes[0]
        prior = mode.f(x, u)
        x = prior + self.params["gain"] @ (jnp.where(jnp.isfinite(y), y, prior[::2]) - prior[::2])
        return x, jmf.Estimate(x)


def test_a_toy_method_trains_through_fit(linear, tracks, monkeypatch):
    finished = []

    def build(given):
        return with_initial_weights(FixedGain(given.model, given.calibration.start, {}), given)

    def finish(validated, final, held_out, trained_on):
        finished.append(len(held_out))
        return validated, final

    monkeypatch.setattr(registry, "REGISTRY", dict(registry.REGISTRY))
    quick = {
        "epochs": 2,
        "batches": 100,
        "learning_rate": 0.05,
        "weight_decay": 0,
        "optimizer": "adam",
    }
    registry.register(Method("fixed-gain", build, quick, finishing=(finish,)))
    toy = jmf.fit("fixed-gain", linear.model, linear.sample(jax.random.key(0), 256))
    imm = jmf.IMM(linear.model, linear.statistics)
    assert score_filter(toy, tracks)["mse"] < 1.2 * score_filter(imm, tracks)["mse"]
    assert finished == [52]  # Every fifth of 256 recordings.
    with pytest.raises(jmf.InputError, match="fixed-gain needs true states"):
        jmf.fit("fixed-gain", linear.model, jmf.Trajectories(tracks.observations))
