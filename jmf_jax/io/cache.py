"""The user's cache folder."""

import os
from pathlib import Path


def cache_folder(*parts: str) -> Path | None:
    """None where there is no home folder to write to."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jmf_jax", *parts)
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder
