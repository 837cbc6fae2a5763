"""YAML text to mappings, lists and strings, with the line of every key.

Scalars stay text. Each key's own type decides what they mean, so YAML 1.1's guesses (010 is eight, 1e-3 is a
string, no is False) never apply.
"""

import itertools
import re
from typing import Any

import yaml

from ...errors import InputError
from ..faults import Fault, Key, Origins, Place

MOST_NESTING_LEVELS = 20
MOST_MEGABYTES = 5  # beside the tables under `text`
MOST_VALUES = 500_000  # after aliases are expanded
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "null", "seq", "map")}
_LISTS_OF_ANY_LENGTH = {("observation", "times"), ("observation", "operator", "at"), ("spde", "initial", "modes")}


def _check_size(text: str, place: Place) -> None:
    """Refuse deep nesting and alias bombs from the event stream, before anything recurses or expands."""
    count, open_nodes, sizes = 0, [], dict[str | None, int]()
    length, is_table = len(text), False
    for event in yaml.parse(text, LOADER):
        if is_table and isinstance(event, yaml.ScalarEvent):
            length -= getattr(event.end_mark, "index", 0) - getattr(event.start_mark, "index", 0)
        is_table = isinstance(event, yaml.ScalarEvent) and event.value == "text"
        where = place._replace(line=place.line and getattr(event.start_mark, "line", 0) + 1)
        if getattr(event, "tag", None) not in (None, *_PLAIN_TAGS):
            raise InputError(f"{where}: YAML tags are not supported; write the plain value")
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, count))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = open_nodes.pop()
            sizes[anchor] = count - start
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_nodes) > MOST_NESTING_LEVELS:
            raise InputError(f"{where}: nested deeper than the limit of {MOST_NESTING_LEVELS} levels")
        if count > MOST_VALUES:
            raise InputError(
                f"{where}: more than the limit of {MOST_VALUES:,} values, aliases expanded; keep data in a CSV file"
            )
    if length > MOST_MEGABYTES * 10**6:
        raise InputError(f"{place.source}: larger than the limit of {MOST_MEGABYTES} MB; keep data in a CSV file")


def _decimal_comma(node: yaml.SequenceNode, key: Key) -> str | None:
    """Return two neighbours in a list that may be one number. Where the list's length is checked, that settles it."""
    tight, spaced = [], False
    for a, b in itertools.pairwise(node.value):
        touching = b.start_mark.index - a.end_mark.index == 1
        spaced |= not touching
        if touching and re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", pair := f"{a.value},{b.value}"[:100]):
            tight.append(pair)
    all_paired = len(node.value) % 2 == 0 and not any("." in str(item.value)[:100] for item in node.value)
    return tight[0] if tight and (spaced or (all_paired and key in _LISTS_OF_ANY_LENGTH)) else None


def _syntax_message(error: yaml.YAMLError, text: str, place: Place) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{place.source}: holds a control character; remove it, or save the file as UTF-8 text"
    line = error.problem_mark.line
    content = [*text.split("\n")[line:], ""][0]
    if re.match(r" *\t", content):
        cure = "indent with spaces, not tabs"
    elif re.search(r": +%", content):
        cure = "put quotes around a format that starts with %"
    elif "nesting" in str(error.problem):
        cure = f"keep within the limit of {MOST_NESTING_LEVELS} levels"
    elif error.context and "single document" in error.context:
        cure = "keep one experiment in a file"
    else:
        cure = "check the indentation and brackets, and quote a formula that starts with a sign or has : # , in it"
    return f"{place._replace(line=place.line and line + 1)}: not valid YAML ({error.problem}); {cure}"


def parse_yaml(text: str, place: Place, at: Key = ()) -> tuple[Any, dict[Key, Place]]:
    """Return the data and the places of its keys, which start with `at`. Lines are counted if `place` has one."""
    try:
        _check_size(text, place)
        root = yaml.compose(text, LOADER)
    except yaml.YAMLError as error:
        raise InputError(_syntax_message(error, text, place)) from None
    except UnicodeError:
        raise InputError(f"{place.source}: holds a character that is not valid Unicode; remove it") from None
    origins, faults = Origins(place), []

    def mark(key: Key, node: yaml.Node) -> None:
        origins.places[key] = place._replace(line=place.line and node.start_mark.line + 1)

    def convert(node: yaml.Node, key: Key, depth: int) -> Any:
        if depth > MOST_NESTING_LEVELS:
            raise InputError(
                f"{origins.of(key)}: an alias holds itself, or nests beyond the limit of {MOST_NESTING_LEVELS} levels"
            )
        if isinstance(node, yaml.ScalarNode):
            if not node.value and len(key) == 2 and key[0] in ("spde", "observation") and str(key[1]).isidentifier():
                # Its default, such as no reaction or simulated data, would be another experiment.
                faults.append(Fault(key, "is empty; give it a value, or remove the key"))
            if key and isinstance(key[-1], int) and re.fullmatch(r"[-+]?[\d.eE]+( +[-+][\d.eE]+)+", node.value[:100]):
                faults.append(Fault(key, f"{node.value[:100]} may lack a comma; add it, or put spaces around the sign"))
            return None if node.tag.endswith(":null") else node.value
        if isinstance(node, yaml.SequenceNode):
            items = []
            for i, item in enumerate(node.value):
                mark((*key, i), item)
                items.append(convert(item, (*key, i), depth + 1))
            if node.flow_style and (pair := _decimal_comma(node, key)):
                point, apart = pair.replace(",", "."), pair.replace(",", ", ")
                faults.append(Fault(key, f"{pair} may have a decimal comma; write {point} for one number, or {apart}"))
            return items
        mapping: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for name, value in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise InputError(f"{origins.of(key)}: a key must be a plain name, not a list or a mapping")
            if name.value == "<<" and isinstance(value, yaml.MappingNode):
                inherited |= convert(value, key, depth + 1)
                continue
            is_cut_off = name.value.endswith(")") and value.tag.endswith(":null")
            if name.value in mapping and is_cut_off:
                cure = "put quotes around each formula or prior that has one, or give each key a line of its own"
                faults.append(Fault(key, f"inside {{ }} a comma ends the value; {cure}"))
            elif name.value in mapping:
                first = origins.of((*key, name.value))
                faults.append(Fault((*key, name.value), f"duplicate key, first given at {first}; keep one"))
            mark((*key, name.value), name)
            mapping[name.value] = convert(value, (*key, name.value), depth + 1)
        return inherited | mapping

    data = None if root is None else convert(root, at, 0)
    if faults:
        raise origins.report(faults)
    return data, origins.places
