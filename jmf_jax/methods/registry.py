"""Every learned method, by name."""

from jmf_jax.core.errors import unknown
from jmf_jax.methods import (
    fitted_imm,
    jmfnet,
    jpda,
    kalmannet,
    mle,
    neural_imm,
    recurrent,
    transformer,
)
from jmf_jax.methods.method import Method

AUTO = "auto"  # No method itself: it picks among those that have a `complexity`.
REGISTRY: dict[str, Method] = {}


def register(*methods: Method) -> None:
    """Make methods known to `fit` and to the commands."""
    REGISTRY.update({method.name: method for method in methods})


def method_named(name: str) -> Method:
    if name not in REGISTRY:
        raise unknown("learned filter", name, [AUTO, *REGISTRY])
    return REGISTRY[name]


register(jmfnet.METHOD, kalmannet.METHOD, *recurrent.METHODS, transformer.METHOD)
register(fitted_imm.METHOD, neural_imm.METHOD, mle.METHOD, jpda.METHOD)
