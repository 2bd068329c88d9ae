"""The one parameterisation of Q, R and Π, which `fitted-imm`, `mle` and `jpda` all optimise.

The weights are changes to a first guess, so they have no units, and zero is that guess.
"""

from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils.linalg import cholesky, diagonal, matmul, transpose, triangular
from jmf_jax._utils.pytree import AnyArray, Params, pytree, replace, static
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.gaussian import IMPOSSIBLE, safe_log
from jmf_jax.learn.tunable import Tunable
from jmf_jax.model.constraints import Constraints
from jmf_jax.model.equations import for_each_mode
from jmf_jax.model.frames import direction_average
from jmf_jax.model.model import Model
from jmf_jax.model.noise import transition_matrix
from jmf_jax.model.noise_models import AccuracyCalibration, StudentT
from jmf_jax.model.statistics import Statistics, is_shared, stationary

FIRST_DOF = 4.0  # Degrees of freedom of real sensors' noise are usually 3 to 5.
MAP_FIXED = ("Q_map", "R_map", "drift", "bias")  # Weights for what does not turn with the body.
MOST_DOF = 200.0  # As good as Gaussian, and float32 still resolves its likelihood.
# Of the process noise's deviation. A drift adds up over the steps, so it must learn more slowly
# than Q. At 1 its jitter loses tracks, and at 0.1 it does not reach a large bias.
_DRIFT_UNIT = 0.25
_MAP_SHARE = 0.003  # The first size of the noise that is fixed to the map, beside the body's.


@pytree
class TunableIMM(Tunable):
    """The fitted IMMs that `params` can describe.

    Attributes:
        free: From `Constraints.free`.
        fixed_transition: The entries of Π that are kept, and zero elsewhere.
        first_inputs: Where Π depends on the inputs, the chain starts from its law at these.
        map_fixed: 1 if the weights in MAP_FIXED count, and 0 to hold them at zero.
        stationary_share: 1 to start from Π's stationary law, and 0 from the template's `initial`.
        shared: Those of "Q" and "R" that are one for all modes.
    """

    free: dict[str, Float[AnyArray, "..."]]
    fixed_transition: Float[AnyArray, "mode mode"]
    first_inputs: PyTree
    map_fixed: float
    stationary_share: float
    shared: tuple[str, ...] = static()

    def apply(self, template: GatedIMM) -> GatedIMM:
        model, first = template.model, template.statistics
        changes = {
            name: change
            * self.free.get(name.removesuffix("_map"), 1)
            * (self.map_fixed if name in MAP_FIXED else 1)
            for name, change in self.params["statistics"].items()
        }
        for name in (n for n in changes if n.removesuffix("_map") in self.shared):
            changes[name] = for_each_mode(model, changes[name][0])
        statistics = _with_noise_models(model, _with_covariances(first, changes), first, changes)
        if "transition" in changes:
            logits = safe_log(first.transition) + changes["transition"]
            learned = jax.nn.softmax(jnp.where(self.free["transition"] > 0, logits, IMPOSSIBLE))
            left = jnp.maximum(1 - self.fixed_transition.sum(1, keepdims=True), 0)
            statistics = replace(statistics, transition=self.fixed_transition + left * learned)
        if "initial" in changes:
            initial = jax.nn.softmax(changes["initial"])
        else:
            xs = for_each_mode(model, jnp.asarray(template.start.mean))
            usual = stationary(transition_matrix(model, statistics, xs, self.first_inputs))
            initial = self.stationary_share * usual + (1 - self.stationary_share) * cast(
                Array, first.initial
            )
        if (slow := template.slow) is not None and "slow" in changes:
            change = changes["slow"]
            for vector in map(np.array, first.body.axes.observations if first.body else ()):
                change = change.at[vector].set(change[vector].mean())
            deviation = slow.deviation * jnp.exp(change)
            template = replace(template, slow=replace(slow, deviation=deviation))
        if "inflation" in changes:
            template = replace(
                template, log_inflation=template.log_inflation + changes["inflation"]
            )
        return replace(template, statistics=replace(statistics, initial=initial))


def tunable_imm(
    template: GatedIMM, constraints: Constraints, inputs: AnyArray | None, shifts: Params
) -> TunableIMM:
    """With Q, R and Π as its weights, and the first mode too where the chain cannot return to it.

    `inputs` are the data's, and `shifts` the first weights of the model's parameters.
    """
    model, statistics = template.model, template.statistics
    free, shared = constraints.free(model), tuple(n for n in "QR" if is_shared(model, n))
    for name in free.keys() & {"Q", "R"}:
        cov = np.asarray(getattr(statistics, name))
        cov = cov * np.eye(cov.shape[1]) if name in constraints.diagonal else cov
        statistics = replace(statistics, **{name: cov})
    changes: Params = {name: np.zeros(mask.shape) for name, mask in free.items()}
    if "initial" not in constraints.known and (constraints.own_start or constraints.is_one_way):
        changes["initial"] = np.zeros(len(model.modes))
    first_inputs = np.full(len(model.inputs), model.dt or 1.0) if model.inputs else None
    if inputs is not None:
        first_inputs = np.nan_to_num(np.asarray(inputs)[:, 0]).mean(0)
    return TunableIMM(
        replace(template, statistics=statistics),
        {"statistics": changes, **shifts},
        {name: mask.astype(float) for name, mask in free.items()},
        np.nan_to_num(constraints.transition),
        first_inputs,
        0.0,
        float("initial" not in constraints.known),
        shared,
    )


def tail_weight(dof: float, least: float) -> float:
    """The weight that gives about so many degrees of freedom."""
    inverse = max(1 / max(dof - least, 0.25) - 1 / MOST_DOF, 1 / MOST_DOF)
    return float(np.log(inverse * (FIRST_DOF - 1)))


def _with_covariances(first: Statistics, changes: Mapping[str, Array]) -> Statistics:
    """One that has a part fixed to the map is otherwise learned in the body's frame."""
    found: dict[str, PyTree] = {}
    for name in (n for n in "QR" if n in changes):
        if first.body is not None and getattr(first.body, name) is not None:
            # Its two parts are a covariance only together, so they share one factor.
            factor = jnp.exp(2 * diagonal(changes[name]).mean(1))[:, None, None]
            found[name], body = factor * getattr(first, name), found.get("body", first.body)
            found["body"] = replace(body, **{name: factor * getattr(body, name)})
            continue
        if first.body is None or f"{name}_map" not in changes:
            found[name] = _changed(getattr(first, name), changes[name])
            continue
        vectors = first.body.axes.states if name == "Q" else first.body.axes.observations
        in_body = _changed(direction_average(getattr(first, name), vectors), changes[name])
        average = direction_average(in_body, vectors)
        found[name] = average + _MAP_SHARE * _changed(average, changes[f"{name}_map"])
        found["body"] = replace(found.get("body", first.body), **{name: in_body - average})
    return replace(first, **found)


def _changed(
    cov: Float[Array, "mode n n"], change: Float[Array, "mode n n"]
) -> Float[Array, "mode n n"]:
    factor = matmul(cholesky(cov), triangular(change))
    return matmul(factor, transpose(factor))


def _with_noise_models(
    model: Model, statistics: Statistics, first: Statistics, changes: Mapping[str, Array]
) -> Statistics:
    found: dict[str, PyTree] = {}
    if first.tail is not None and "tail" in changes:  # It holds the fewest degrees of freedom.
        weight, separateness = changes["tail"]
        dof = first.tail.dof + 1 / (1 / MOST_DOF + jnp.exp(weight) / (FIRST_DOF - 1))
        # The components of a vector go wrong together, whichever way the map's axes point.
        vectors = first.body.axes.observations if first.body else ()
        is_one_vector = list(map(len, vectors)) == [len(model.observations)]
        share = jnp.zeros_like(dof) if is_one_vector else jax.nn.sigmoid(separateness)
        found["tail"] = StudentT(dof, share)
    if "drift" in changes:
        found["drift"] = changes["drift"] * _DRIFT_UNIT * jnp.sqrt(diagonal(first.Q))
    if (units := first.bias) is not None and "bias" in changes:
        offset, slope = changes["bias"][:, 0], changes["bias"][:, 1:]
        found["bias"] = replace(units, offset=offset * units.offset, slope=slope * units.slope)
    if first.accuracy is not None and "trust" in changes:
        reports = np.isin(model.observations, list(dict(model.accuracy)))
        (exponent, unreported), usual = changes["trust"] * reports[None], first.accuracy.usual
        found["accuracy"] = AccuracyCalibration(
            usual, 1 + exponent / 2, usual * jnp.exp(unreported)
        )
    return replace(statistics, **found)
