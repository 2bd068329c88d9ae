"""KalmanNet (Revach et al., IEEE TSP 2022): JMFNet with only the first mode."""

import functools

from jmf_jax.methods.config import ONE_NETWORK, TABLE_I
from jmf_jax.methods.jmfnet import build_jmfnet
from jmf_jax.methods.method import Method

_build = functools.partial(build_jmfnet, switching=False)
METHOD = Method("kalmannet", _build, ONE_NETWORK, TABLE_I, builds_on=("fitted-imm",))
