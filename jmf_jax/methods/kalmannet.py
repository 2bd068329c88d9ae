"""KalmanNet (Revach et al., IEEE TSP 2022): JMFNet with only the first mode."""

from jmf_jax.calibration.calibration import calibrate
from jmf_jax.methods.config import ONE_NETWORK, TABLE_I
from jmf_jax.methods.jmfnet import build_jmfnet
from jmf_jax.methods.method import Materials, Method
from jmf_jax.model.model import first_mode_only
from jmf_jax.training.loop import Untrained


def _build(given: Materials) -> Untrained:
    if len(given.model.modes) > 1:
        calibration = calibrate(first_mode_only(given.model), given.data, given.validation)
        given = given._replace(calibration=calibration)
    return build_jmfnet(given, switching=False)


METHOD = Method("kalmannet", _build, ONE_NETWORK, TABLE_I)
