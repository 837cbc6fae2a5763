"""The key that names a table."""

from ..faults import Key, Origins
from ..tables.reader import Table, read_table
from .kinds import Spec


class DataFile(Spec):
    """A CSV file, relative to the file that names it"""

    file: str


def table_of(source: DataFile, key: Key, origins: Origins, first: str) -> Table:
    return read_table(origins.of((*key, "file")).folder / source.file, first)
