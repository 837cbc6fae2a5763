"""Paths as users write them."""

import os
from pathlib import Path


def expanded(path: str | os.PathLike[str]) -> Path:
    """With the home folder for a leading `~`, which a shell leaves alone in quotes and in `--output=~/a.h5`."""
    try:
        return Path(path).expanduser()
    except (RuntimeError, ValueError):  # there is no such user, so the name merely begins with a tilde
        return Path(path)
