"""How a table was read, for `check` to show."""

from dataclasses import dataclass

_MOST_COLUMNS_SHOWN = 30


@dataclass(frozen=True)
class Account:
    key: str
    source: str
    rows: int
    columns: dict[str, list[str]]  # by the key that took them
    ignored: list[str]
    counts: dict[str, int]  # of times, sensors, missing values and so on
    span: list[str] | list[float]  # the first and the last time or position
    notes: list[str]

    def lines(self) -> list[tuple[str, str]]:
        counts = {name.replace("_", " "): count for name, count in {"rows": self.rows, **self.counts}.items()}
        first, last = (end if isinstance(end, str) else f"{end:.12g}" for end in self.span)
        return [
            ("counts", ", ".join(f"{name} {count:,}" for name, count in counts.items() if count or name == "missing")),
            ("range", f"{first} to {last}"),
            *((role, _some(names)) for role, names in self.columns.items()),
            *([("ignored", _some(self.ignored))] if self.ignored else []),
            ("notes", "; ".join(self.notes)),
        ]


def _some(names: list[str]) -> str:
    rest = f" and {len(names) - _MOST_COLUMNS_SHOWN:,} more" if len(names) > _MOST_COLUMNS_SHOWN else ""
    return ", ".join(names[:_MOST_COLUMNS_SHOWN]) + rest
