"""Keep a command from replacing what it reads, and two trainings from sharing a folder."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from jmf_jax._utils.errors import InputError

# What a run's folder or a saved filter's holds, and no command but `train` may write.
_STORED = (
    "run.json",
    "metrics.json",
    "test.npz",
    "filters",
    "progress",
    "checkpoint.json",
    "arrays-*",
)


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path | str | None]) -> None:
    """`outputs` are named by their flags. An input may be a run's folder, `-`, or FILE.py:NAME."""
    named = {flag: path for flag, path in outputs.items() if path and not _is_stream(path)}
    for (flag, path), (other, second) in itertools.combinations(named.items(), 2):
        if path.resolve() == second.resolve():
            raise InputError(f"{flag} and {other} name one file. Give each its own.")
    for source in (file for given in inputs if given for file in files_of(given)):
        for flag, path in named.items():
            if path.exists() and any(map(source.samefile, [path, *path.resolve().parents])):
                raise InputError(
                    f"{flag} would replace {path}, which is an input. Choose another name."
                )


def files_of(given: Path | str) -> list[Path]:
    file, _, _ = str(given).rpartition(".py:")
    path = Path(f"{file}.py" if file else "/dev/stdin" if str(given) == "-" else given)
    if path.is_dir():
        return [found for pattern in _STORED for found in path.glob(pattern)]
    return [path] if path.is_file() else []


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


@contextlib.contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, so a crash leaves the folder free."""
    from filelock import FileLock, Timeout

    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(
            f"Another training is writing to {folder}. Wait, or pass another --out."
        ) from error
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows cannot remove a file that is open.
            Path(lock.lock_file).unlink()
        lock.release()
        with contextlib.suppress(OSError):  # A run that never began leaves nothing.
            for path in made:
                path.rmdir()
