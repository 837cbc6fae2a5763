"""The table of `predict --at`: a file, a data frame, or the keys of a long table."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..errors import InputError
from .faults import Origins, Place
from .files.document import Document
from .specs.observation import ValuesFile


def table_keys(at: Any) -> tuple[ValuesFile, Origins]:
    document = Document(Origins(Place("predict")))
    if isinstance(at, str) and at.lstrip().startswith("{"):
        document.set_text(f"at={at}")
    else:
        document.set("at", {"file": at} if isinstance(at, str | Path) else at)
    try:
        keys = ValuesFile.model_validate(document.data["at"])
    except ValidationError as error:
        name = ".".join(map(str, error.errors()[0]["loc"][:1])) or "it"
        cure = "give a file, or the keys of a long table, as in '{file: new.csv, time: Date}'"
        raise InputError(f"--at: {name} is not valid; {cure}") from None
    return keys, document.origins
