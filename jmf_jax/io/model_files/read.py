"""Models from TOML files, or from the user's own Python."""

import importlib.util
import sys
import tomllib
import traceback
from os import PathLike
from pathlib import Path

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError
from jmf_jax.io.files import decoded, read_bytes, warn_of_guess
from jmf_jax.io.model_files.toml import model_from_toml
from jmf_jax.model.model import Model


def read_model(source: str | PathLike[str]) -> Model:
    """Read a model file. docs/data.md describes the format.

    Args:
        source: `robot.toml`, or `robot.py:name` to run that file and take the `Model` so named.

    Returns:
        The model.

    Raises:
        InputError: Naming the key or line at fault.
    """
    file, colon, name = str(source).rpartition(":")
    if colon and file.endswith(".py"):
        return _from_python(Path(file), name)
    path = Path(source)
    if path.suffix == ".py":
        return _from_python(path, "model")
    encoding, text = decoded(path, read_bytes(path, limits.MODEL_FILE_BYTES))
    try:
        model = model_from_toml(tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n")))
    except tomllib.TOMLDecodeError as error:
        hint = "Save it as UTF-8, with straight quotes, plain spaces and decimal points."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from error
    except RecursionError as error:
        raise InputError(
            f"{path} nests its brackets too deeply. A matrix needs only two."
        ) from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    warn_of_guess(path, encoding, [*model.mode_names, *model.states, *model.observations])
    return model


def _from_python(path: Path, name: str) -> Model:
    spec = importlib.util.spec_from_file_location("jmf_user_model", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no file {path}. Check the path.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, folder := str(path.resolve().parent))  # It may import its neighbours.
    try:
        spec.loader.exec_module(module)
        model = getattr(module, name, None)
        model = model() if callable(model) else model
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        raise InputError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    if not isinstance(model, Model):
        raise InputError(f"{path} has no Model named {name!r}. Name one as in {path}:model.")
    return model
