"""The sections [noise] and [switching] of a model file."""

import numpy as np

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import replace
from jmf_jax.io.model_files.keys import Entry, finite_number, known_keys, name_list, naming, spelled
from jmf_jax.model.assumptions import INTERCEPT, SLOPE, Assumptions, LogisticSwitching
from jmf_jax.model.model import Model
from jmf_jax.model.parameters import Parameter
from jmf_jax.model.statistics import Statistics, given_entries

_INTERCEPT_GUESS = -2.0, 2.0  # A value and its spread. Each switch then has a chance near 12%.


def with_assumptions(model: Model, noise: Entry, switching: Entry) -> Model:
    if not noise and not switching:
        return model
    with naming("[noise]"):
        noise = known_keys(noise, ("Q", "R"))
        words = {
            k: spelled("kind", v, ("shared", "learned"))
            for k, v in noise.items()
            if isinstance(v, str)
        }
        given = given_entries(
            model, Statistics(**{k: v for k, v in noise.items() if k not in words})
        )
    known = {name: given[name] for name in "QR" if name in given}
    if switching:
        with naming("[switching]"):
            switching = known_keys(switching, ("inputs", "spread"), ("inputs",))
            modes = len(model.modes)
            names = [
                spelled("input", name, model.inputs) for name in name_list(switching, "inputs")
            ]
            if modes < 2 or not names:
                raise InputError("It needs two modes or more, and at least one input.")
            spread = finite_number("spread", switching.get("spread", 1.0))
            coefficients = {
                INTERCEPT: Parameter(
                    np.full((modes, modes - 1), _INTERCEPT_GUESS[0]), _INTERCEPT_GUESS[1]
                ),
                SLOPE: Parameter(np.zeros((modes, modes - 1, len(names))), spread),
            }
        known["transition"] = LogisticSwitching(tuple(map(model.inputs.index, names)))
        model = replace(model, parameters=model.parameters | coefficients)
    shared = tuple(name for name, word in words.items() if word == "shared")
    return replace(model, assumed=Assumptions(known, shared))
