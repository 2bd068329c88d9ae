"""A model's axes: those that it declares, those of its stock motions, or a guess from names."""

from jmf_jax.model.axes import Axis, find_axes
from jmf_jax.model.mode import StockMotion
from jmf_jax.model.model import Model


def axes_of(model: Model) -> tuple[Axis, ...]:
    stated = _stated_axes(model)
    return find_axes(model.states) if stated is None else tuple(Axis(*axis) for axis in stated)


def guessed_geometry(model: Model) -> str | None:
    """A note on what the names of the states were taken to mean, if anything."""
    if _stated_axes(model) is not None or not (axes := find_axes(model.states)):
        return None
    found = [
        f"{kind}={[model.states[i] for i in indices]}"
        for kind, indices in zip(("positions", "velocities", "accelerations"), zip(*axes))
        if None not in indices
    ]
    return (
        f"Guessed from the states' names: {', '.join(found)}. State that in the model, or give "
        "positions=[] if it is wrong."
    )


def _stated_axes(model: Model) -> tuple[tuple[int, int | None, int | None], ...] | None:
    if model.geometry is not None:
        return model.geometry.axes
    stock = [mode.f.moved_axes for mode in model.modes if isinstance(mode.f, StockMotion)]
    # Odometry knows only the positions, so a motion that also knows their rates goes first.
    return min(filter(None, stock), key=lambda axes: axes[0].count(None), default=None)
