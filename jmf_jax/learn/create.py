"""The three filters that learn, and how each filter is made before its first gradient."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import flax.linen as nn
import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.precision import as_device_floats, keep_precision, precision
from jmf_jax._utils.pytree import Params, pytree, replace
from jmf_jax.filters.gated_imm import GatedIMM, plain_fields
from jmf_jax.filters.jmfnet import BaseJMFNet
from jmf_jax.filters.neural_imm import BaseNeuralIMM
from jmf_jax.learn import networks
from jmf_jax.learn.calibration.summary import with_summary
from jmf_jax.learn.config import Config, Preset, check_hyperparameters
from jmf_jax.learn.fitted_imm import first_imm
from jmf_jax.learn.methods import adapts_imm, calibration_for, preset_config, why_unsuitable
from jmf_jax.learn.precision import with_whole_constants
from jmf_jax.learn.recordings import prepared
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.tunable import Trainable, as_filter, no_shifts
from jmf_jax.learn.tunable_imm import TunableIMM, tunable_imm
from jmf_jax.model.constraints import Constraints, constraints_of
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import ENTRIES, Statistics, known_entries, sized
from jmf_jax.model.trajectories import Trajectories


@pytree
class FittedIMM(GatedIMM):
    """An IMM whose `model` and `statistics` follow from its `params`."""

    _: dataclasses.KW_ONLY
    params: Params
    tunable: TunableIMM

    @classmethod
    def create(
        cls,
        model: Model,
        data: Trajectories,
        seed: int = 0,
        *,
        statistics: Statistics | None = None,
        **hyperparameters: float | str,
    ) -> Self:
        """A fitted IMM before its first gradient: from `em` where that applies, or else a search.

        Any value of its `params` gives valid statistics. `replace(params=...)` works them out.

        Args:
            model: The modes' equations.
            data: Recordings.
            seed: Breaks the tie between modes that start alike.
            statistics: What is known, as for `fit`. Those entries have no `params`.
            **hyperparameters: As for `fit`. Those that shape the filter apply.

        Raises:
            InputError: As `fit` does.
        """
        return _created("fitted-imm", cls, model, data, seed, hyperparameters, {}, statistics)

    def replace(self, **changes: PyTree) -> "FittedIMM":
        """New `params` give new statistics. New statistics become those of `params` of zero."""
        tunable = replace(self.tunable, params=changes.get("params", self.params))
        imm = replace(tunable.filter() if "params" in changes else self, **changes)
        if changes.keys() & {"model", "statistics", "log_inflation"}:
            return with_params(replace(imm, statistics=sized(imm.model, imm.statistics)))
        return _joined(imm, tunable)


@pytree
class NeuralIMM(BaseNeuralIMM):
    """An IMM whose statistics a network adapts at every step. `params` holds its weights."""

    def __init_subclass__(cls) -> None:
        pytree(cls)

    @classmethod
    def create(
        cls,
        model: Model,
        data: Trajectories,
        seed: int = 0,
        *,
        cell: nn.RNNCellBase | None = None,
        **hyperparameters: float | str,
    ) -> Self:
        """An untrained neural IMM. Its network is silent, so it runs as a roughly tuned IMM.

        Args:
            model: The modes' equations.
            data: Recordings, which give it its scales and its first statistics.
            seed: Fixes the first weights.
            cell: Any Flax recurrent cell, in place of the GRU.
            **hyperparameters: As for `fit`. Those that shape the filter apply.

        Raises:
            InputError: As `fit` does.
        """
        return _created("neural-imm", cls, model, data, seed, hyperparameters, {"cell": cell})


@pytree
class JMFNet(BaseJMFNet):
    """An IMM in which networks stand in for the covariances. `params` has "mode" and "gain"."""

    def __init_subclass__(cls) -> None:
        pytree(cls)

    @classmethod
    def create(
        cls,
        model: Model,
        data: Trajectories,
        seed: int = 0,
        *,
        mode_cell: nn.RNNCellBase | None = None,
        gain_cell: nn.RNNCellBase | None = None,
        **hyperparameters: float | str,
    ) -> Self:
        """An untrained JMFNet. Its networks are silent, so it runs much as a roughly tuned IMM.

        Args:
            model: The modes' equations.
            data: Recordings, which give it its scales and its statistics.
            seed: Fixes the first weights.
            mode_cell: Any Flax recurrent cell, in place of the mode network's GRU.
            gain_cell: Likewise for the gain network.
            **hyperparameters: As for `fit`. Those that shape the filter apply.

        Raises:
            InputError: As `fit` does.
        """
        cells = {"mode_cell": mode_cell, "gain_cell": gain_cell}
        return _created("jmfnet", cls, model, data, seed, hyperparameters, cells)


def untrained(name: str, setup: Setup, config: Config, imm: GatedIMM | None) -> Trainable:
    """`imm` is the fitted IMM, if it builds on that."""
    match name:
        case "fitted-imm":
            return first_imm(setup, config)
        case "neural-imm":
            assert imm is not None
            return networks.neural_imm(NeuralIMM, setup, config, imm)
        case "jmfnet" | "kalmannet":
            return networks.jmfnet(JMFNet, setup, config, imm, switching=name == "jmfnet")
        case "transformer":
            return networks.transformer(setup, config)
    return networks.recurrent(name, setup, config)


def with_params(imm: GatedIMM, constraints: Constraints | None = None) -> FittedIMM:
    """With `params` of zero. They move Q, R, Π and the model's parameters."""
    imm, model = GatedIMM(**plain_fields(imm)), imm.model
    functions = {n: entry for n in ENTRIES if callable(entry := getattr(imm.statistics, n))}
    constraints = constraints or constraints_of(model, known_entries(model, None) | functions, "")
    known = {**constraints.known, "initial": imm.statistics.initial}
    tunable = tunable_imm(imm, constraints._replace(known=known), None, no_shifts(imm))
    return _joined(imm, replace(tunable, params=as_device_floats(tunable.params)))


def _joined(imm: GatedIMM, tunable: TunableIMM) -> FittedIMM:
    """`imm` is the filter of `tunable`, but for its start and its gate."""
    template = replace(tunable.template, start=imm.start, gate=imm.gate)
    bare = replace(tunable, template=template, params={})
    return FittedIMM(**plain_fields(imm), params=tunable.params, tunable=bare)


def _created(
    name: str,
    cls: type,
    model: Model,
    data: Trajectories,
    seed: int,
    hyperparameters: Preset,
    cells: Mapping[str, nn.RNNCellBase | None],
    statistics: Statistics | None = None,
) -> PyTree:
    """`cls` is the filter's class, or the user's subclass of it."""
    if not isinstance(model, Model):
        raise InputError("create takes a Model, then Trajectories.")
    check_hyperparameters(hyperparameters)
    for keyword, cell in cells.items():
        if not isinstance(cell, nn.RNNCellBase | None):
            raise InputError(f"{keyword} must be a Flax RNNCellBase, such as nn.GRUCell(32).")
    if problem := why_unsuitable(name, model, has_states=True):
        raise InputError(problem)
    recordings, known = prepared(model, data, data, False), known_entries(model, statistics)
    gain = calibration_for(name, "quick", model, hyperparameters)
    if gain == "local" and any(cells.values()):
        raise InputError("The local gain takes no cells of your own. Leave them out.")
    setup = Setup(model, recordings, known, seed, gain)

    def made(name: str) -> Trainable:
        config = preset_config(name, "quick", model, int(np.max(data.lengths)), hyperparameters)
        imm = as_filter(made("fitted-imm")) if adapts_imm(name, config) else None
        return untrained(name, setup, config, imm)

    with precision(setup.double):
        filter = as_filter(first := made(name))
        if name != "fitted-imm" and gain != "local":
            kind = cls if issubclass(cls, type(filter)) else type(filter)
            filter = networks.drawn(kind(**vars(filter) | dict(cells)), seed)
        filter = with_summary(filter, setup.data.whole, setup.calibration.structure)
        filter = _joined(filter, first) if name == "fitted-imm" else filter
    return keep_precision(with_whole_constants(filter, model))
