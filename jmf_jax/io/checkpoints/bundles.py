"""A JSON manifest and an Orbax checkpoint of its arrays, replaced together or not at all.

The arrays go to a new folder first. Swapping in the manifest that names it is the one step that
changes what a reader sees.
"""

import hashlib
import json
import re
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmf_jax.io.checkpoints.interrupts import ctrl_c_deferred
from jmf_jax.io.files import Json, damaged, read_json, sync, write_json

MANIFEST = "checkpoint.json"
_CLUTTER = ("Thumbs.db", "desktop.ini")  # What a file manager may add, besides hidden files.
_FOLDER = re.compile(r"arrays-(\d+)")


@ctrl_c_deferred()
def write_bundle(directory: Path, content: Json, arrays: list[np.ndarray]) -> None:
    directory = directory.resolve()
    directory.mkdir(parents=True, exist_ok=True)
    old = {path: int(m[1]) for path in directory.iterdir() if (m := _FOLDER.match(path.name))}
    folder = directory / f"arrays-{max(old.values(), default=0) + 1}"
    # Orbax survives a full disk too, but its threads fill the terminal with tracebacks.
    if shutil.disk_usage(directory).free < 2 * sum(array.nbytes for array in arrays) + 2**20:
        raise OSError(f"Cannot write a checkpoint to {directory}: No space left on device")
    try:
        # Plain NumPy arrays record no devices, so they load on any machine.
        _checkpointer().save(folder, {str(i): array for i, array in enumerate(arrays)})
    except Exception as error:
        for leftover in directory.glob(f"{folder.name}*"):
            shutil.rmtree(leftover, ignore_errors=True)
        reason = "No space left on device" if "space" in str(error) else str(error)[:200]
        raise OSError(f"Cannot write a checkpoint to {directory}: {reason}") from error
    for marker in folder.glob("commit_success.txt"):  # It names the absolute path, which may move.
        marker.write_text("")
    for path in (*folder.rglob("*"), folder):
        sync(path)
    manifest = {"arrays": folder.name, "count": len(arrays), "sha256": _checksum(content, folder)}
    write_json(directory / MANIFEST, {**manifest, "content": content})
    for path in old:
        shutil.rmtree(path, ignore_errors=True)


@ctrl_c_deferred()
def read_bundle(directory: Path) -> tuple[Json, list[np.ndarray]]:
    """Orbax is given the files only once they are known to be whole."""
    manifest = read_json(directory / MANIFEST)
    try:
        folder = directory.resolve() / manifest["arrays"]
        ours = _FOLDER.fullmatch(manifest["arrays"])
        if not ours or _checksum(manifest["content"], folder) != manifest["sha256"]:
            raise ValueError("wrong checksum")
        return manifest["content"], _restore(folder, manifest["count"])
    except (KeyError, TypeError, ValueError, FileNotFoundError) as error:
        raise damaged(directory) from error


def _checksum(content: Json, folder: Path) -> str:
    checksum = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    for path in sorted(folder.rglob("*"), key=Path.as_posix):
        if path.is_file() and path.name not in _CLUTTER and not path.name.startswith("."):
            checksum.update(path.read_bytes())
    return checksum.hexdigest()


def _restore(folder: Path, count: int) -> list[np.ndarray]:
    import orbax.checkpoint as ocp

    keys = [str(i) for i in range(count)]
    as_numpy = dict.fromkeys(keys, ocp.RestoreArgs(restore_type=np.ndarray))
    restored = _checkpointer().restore(folder, args=ocp.args.PyTreeRestore(restore_args=as_numpy))
    return [np.asarray(restored[key]) for key in keys]


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # Slow to import, and most users of the library never need it.

    # Every host holds all the weights, so one that saves or loads waits for no other.
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=host, active_processes={host}, barrier_sync_key_prefix=f"host{host}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
