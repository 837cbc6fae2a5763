"""Reports on several experiments or instruments, each of which is described as if it were alone."""

import copy
import math
from collections.abc import Callable, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any

from ..config.faults import listed
from ..storage.result import Result
from ..storage.sections import title_of
from .report import Report

MOST_SECTIONS_SHOWN = 8  # of more, the table has only the worst


def describe_sections(
    views: Mapping[tuple[str, ...], Result],
    report: Report,
    describe: Callable[[Result, Report], None],
    topic: str,
    badness: Callable[[dict[str, Any]], float],
) -> None:
    """Add the rows and warnings of each, and its facts on the topic. Those of the worst also stand for the whole."""
    if not any(first := next(iter(views))):
        describe(views[first], report)
        return
    found = {names: Report(dict(report.facts), verdict=report.verdict, trusted=report.trusted) for names in views}
    for names, part in found.items():
        describe(views[names], part)
        facts = report.facts
        for kind, name in zip(("experiments", "observations"), names, strict=False):
            facts = facts.setdefault(kind, {}).setdefault(name, {}) if name else facts
        facts[topic] = part.facts[topic]
    ranked = sorted(found, key=lambda names: -badness(facts) if (facts := found[names].facts[topic]) else math.inf)
    report.facts[topic] = copy.copy(found[ranked[0]].facts[topic])
    shown = ranked[: MOST_SECTIONS_SHOWN if len(found) <= MOST_SECTIONS_SHOWN else 1]
    rows = [
        (label, f"{title_of(names)}: {text}") for names in found if names in shown for label, text in found[names].rows
    ]
    for label, alike in groupby(
        sorted(rows, key=lambda row: [label for label, _ in rows].index(row[0])), itemgetter(0)
    ):
        more = f" (the worst of {len(found):,})" * (len(shown) < len(found))
        report.rows += [("" if i else label, text + more) for i, (_, text) in enumerate(alike)]
    warned = [names for names in ranked if found[names].warnings]
    report.warnings += [
        f"{title_of(names)}: {text}" for names in warned[:MOST_SECTIONS_SHOWN] for text in found[names].warnings
    ]
    if others := warned[MOST_SECTIONS_SHOWN:]:
        report.warnings.append(f"the {topic} draws warnings in {len(others):,} more: {listed(map(title_of, others))}")
    if blamed := [names for names in ranked if found[names].verdict != report.verdict]:
        report.verdict = f"{found[blamed[0]].verdict} That is for {title_of(blamed[0])}."
        report.trusted = False
