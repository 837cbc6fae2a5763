"""Paths as users write them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from .errors import InputError, writing


def expanded(path: str | os.PathLike[str]) -> Path:
    """Put the home folder for a leading `~`, which a shell leaves alone in quotes and in `--output=~/a.h5`."""
    try:
        return Path(path).expanduser()
    except (RuntimeError, ValueError):  # there is no such user, so the name merely begins with a tilde
        return Path(path)


def require_free(output: Path, force: bool, *sources: Path) -> None:
    """Refuse to replace a file without `force`, and ever to replace a folder or a source."""
    if output.exists() and (output.is_dir() or any(source.exists() and output.samefile(source) for source in sources)):
        raise InputError(f"{output}: exists, and is a folder or an input of this command; choose another -o")
    if output.exists() and not force:
        raise InputError(f"{output}: exists; choose another -o, or replace it with --force")


@contextlib.contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Yield a file to write, which takes the place of `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.draft")
    try:
        with writing(path):
            yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
