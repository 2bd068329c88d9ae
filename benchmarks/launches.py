"""Count the kernels that training would launch on a T4. It needs no GPU, and gives no time.

    python benchmarks/launches.py COUNTER

COUNTER is a Python file whose `launches(function, *arguments)` compiles the function for a T4,
with JAX's CUDA plugin, and counts the launches in the compiled text.
"""

import argparse
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import optax
from jaxtyping import PyTree

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jmf_jax as jmf
from benchmarks.records import RESULTS, add_record
from jmf_jax._utils.pytree import replace
from jmf_jax.learn.losses import plain_loss
from jmf_jax.learn.recipe import trainer_of
from jmf_jax.learn.training import Training
from jmf_jax.learn.updates import guarded


def counted(launches: Callable[..., int], system_name: str, name: str) -> dict[str, float]:
    system = getattr(jmf.systems, system_name)()
    data = jax.device_get(system.sample(jax.random.key(0), 2048))
    training = Training(system.model, data, data[:256], 0, "quick", {})
    trainer, rng = trainer_of(name, training), np.random.default_rng(0)
    net, part = trainer.filter, trainer.training_set(training.setup.data.part)[0]
    given = trainer.arguments(part, trainer.config.epochs)
    batch = jax.tree.map(lambda column: column[0], given["data"].epoch(rng, 1)(0, 1))
    batch, optimizer = replace(batch, carried=given["data"].idle(net)), guarded(given["optimizer"])

    def gradient(net: PyTree, loss: PyTree, batch: PyTree) -> PyTree:
        return jax.grad(lambda p: loss(net.replace(params=p), batch), has_aux=True)(net.params)

    def step(params: PyTree, opt_state: PyTree, grads: PyTree) -> PyTree:
        changes, opt_state = optimizer.update(grads, opt_state, params)
        return optax.apply_updates(params, changes), opt_state

    def of_run(net: PyTree, some: jmf.Trajectories) -> PyTree:
        return jax.grad(lambda p: plain_loss(net.replace(params=p), some))(net.params)

    with mock.patch("jax.default_backend", lambda: "gpu"):
        of_gradient = launches(gradient, net, given["loss"], batch)
        own = launches(of_run, net, data[:64])
    of_update = of_gradient + launches(step, net.params, optimizer.init(net.params), net.params)
    return {
        "row": of_gradient / trainer.config.segment,
        "own": own / system.length,
        "update": of_update,
        "round": of_update * given["updates"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("counter", type=Path)
    launches = runpy.run_path(str(parser.parse_args().counter))["launches"]
    for system, name in (("lorenz", "jmfnet"), ("linear", "neural-imm")):
        add_record(
            RESULTS / "launches.jsonl",
            f"{name} on {system}",
            found := counted(launches, system, name),
        )
        print(name, system, found, flush=True)


if __name__ == "__main__":
    main()
