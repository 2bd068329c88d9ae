"""One `fit` for every learned filter."""

import sys
import warnings

from jaxtyping import PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax.learn.config import check_hyperparameters
from jmf_jax.learn.methods import AUTO, method_named
from jmf_jax.learn.recipe import train
from jmf_jax.learn.training import Training
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics
from jmf_jax.model.trajectories import Trajectories


def fit(
    name: str,
    model: Model,
    data: Trajectories,
    seed: int = 0,
    *,
    validation: Trajectories | None = None,
    preset: str = "quick",
    progress: bool = False,
    statistics: Statistics | None = None,
    use_modes: bool = False,
    **hyperparameters: float | str,
) -> PyTree:
    """Train a filter, by Algorithm 2 of the JMFNet paper where it has two networks.

    Args:
        name: "jmfnet", "neural-imm", "fitted-imm", "kalmannet", "gru", "lstm" or "transformer".
            "auto" trains those that suit the data, and keeps the best on held-out recordings.
            "mle" maximises the Gaussian likelihood of all the data, and its parameters' spreads
            are their standard errors.
        model: The modes' equations.
        data: Recordings. Without true states, the two IMMs maximise their likelihood, and with a
            `horizon` they and JMFNet are trained on their forecasts.
        seed: Fixes the first weights and the order of the batches.
        validation: Recordings to choose the weights by. By default a fifth of `data` is
            held out for that, and trained on last.
        preset: "quick", or "paper" for the paper's Table I.
        progress: Whether to show progress bars, and what was chosen and why, on standard error.
        statistics: What is known. An entry that is given is kept, a function is refined through
            the model's parameters, and an entry that is left out is learned.
        use_modes: Train on the data's labelled modes, and choose by them. Otherwise no filter
            sees a mode.
        **hyperparameters: Changes to the preset. docs/api.md lists them.

    Returns:
        The filter, with the weights that did best on the validation data. Its `model` holds
        the learned parameters.

    Raises:
        InputError: If a name is unknown, or the filter cannot learn from such data.
        DivergenceError: If training fails.
    """
    check_hyperparameters(hyperparameters)
    if name == "mle" and (unused := sorted(hyperparameters.keys() - {"diagonal", "horizon"})):
        warnings.warn(f"mle takes no {', '.join(unused)}. Leave that out.", stacklevel=2)
    training = Training(
        model,
        data,
        validation,
        seed,
        preset,
        hyperparameters,
        progress,
        statistics=statistics,
        use_modes=use_modes,
    )
    if use_modes and name != AUTO and not method_named(name).weighs_modes:
        raise InputError(
            f"{name} does not weigh the modes. Leave out use_modes, or use neural-imm."
        )
    trained = train(name, training)
    if progress and trained.verdict:
        print(trained.verdict, file=sys.stderr)
    return trained.filter
