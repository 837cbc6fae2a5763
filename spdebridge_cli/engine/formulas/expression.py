"""A formula as a tree of whitelisted operations, and its value in numpy."""

import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from ..arrays import Floats
from .operations import ARITHMETIC, AS_WRITTEN, OPERATIONS, Curve
from .splines import Spline


@dataclass(frozen=True, eq=False)
class Given:
    """An array of known values in a tree. Within F the axes are (steps, points), and either may have length 1."""

    array: Floats


class Call:
    """An operation on arguments. Equal calls are one object, so that a repeated part is found at once."""

    __match_args__ = ("name", "arguments")
    _made: ClassVar[weakref.WeakValueDictionary[object, Any]] = weakref.WeakValueDictionary()
    name: str
    arguments: tuple["Expression", ...]
    variables: frozenset[str]

    def __new__(cls, name: str, arguments: tuple["Expression", ...]) -> Self:
        call: Self | None = cls._made.get((name, arguments))
        if call is None:
            call = cls._made[name, arguments] = super().__new__(cls)
            call.name, call.arguments = name, arguments
            call.variables = frozenset().union(*map(variables, arguments))
        return call

    def __reduce__(self) -> tuple[Any, ...]:
        # As a flat list, since pickle would recurse once for each term of a long sum.
        index = {node: i for i, node in enumerate(parts(self))}
        lines = [(n.name, [index[a] for a in n.arguments]) if isinstance(n, Call) else n for n in index]
        return _rebuilt, (lines,)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(map(repr, self.arguments))})"


Expression: TypeAlias = float | str | Given | Curve | Spline | Call  # text is a variable


def _rebuilt(lines: list[Any]) -> Expression:
    """Return the tree that `Call.__reduce__` flattened."""
    nodes: list[Expression] = []
    for line in lines:
        nodes.append(Call(line[0], tuple(nodes[i] for i in line[1])) if isinstance(line, tuple) else line)
    return nodes[-1]


def variables(expression: Expression) -> frozenset[str]:
    if isinstance(expression, Call):
        return expression.variables
    return frozenset([expression] if isinstance(expression, str) else [])


def parts(*expressions: Expression, within: Callable[[Call], bool] | None = None) -> list[Expression]:
    """Return every distinct node of the expressions, each after its arguments. A call not `within` counts as a leaf."""
    done: dict[Expression, None] = {}
    pending: list[tuple[Expression, Iterator[Expression]]] = [(0.0, iter(expressions))]
    while pending:
        for node in pending[-1][1]:
            if node not in done:
                if type(node) is Call and (within is None or within(node)):
                    pending.append((node, iter(node.arguments)))
                    break
                done[node] = None
        else:
            if (node := pending.pop()[0]) != 0:
                done[node] = None
    return list(done)


def _leaf(node: Expression) -> Any:
    return node.array if isinstance(node, Given) else np.float64(node) if isinstance(node, float) else node


def call(name: str, *arguments: Expression) -> Expression:
    """Return the operation `name` on the arguments, worked out at once if they are all numbers."""
    if name not in AS_WRITTEN or not all(isinstance(a, float | Curve) for a in arguments):
        return Call(name, arguments)
    with np.errstate(all="ignore"):
        return float(AS_WRITTEN[name](*map(_leaf, arguments)))


def rewrite_all(
    expressions: Sequence[Expression],
    change: Callable[[Expression], Expression],
    within: Callable[[Call], bool] | None = None,
) -> list[Expression]:
    """Return the trees with `change` applied to every distinct node, from the leaves up. See `parts` for `within`."""
    new: dict[Expression, Expression] = {}
    for node in parts(*expressions, within=within):
        changed = node
        if type(node) is Call and (arguments := tuple(map(new.get, node.arguments, node.arguments))) != node.arguments:
            changed = call(node.name, *arguments)
        new[node] = change(changed)
    return [new[expression] for expression in expressions]


def rewrite(expression: Expression, change: Callable[[Expression], Expression]) -> Expression:
    return rewrite_all([expression], change)[0]


def with_arrays(expression: Expression, change: Callable[[Floats], Floats]) -> Expression:
    """Return the tree with `change` applied to each of its known arrays."""
    return rewrite(expression, lambda node: Given(change(node.array)) if isinstance(node, Given) else node)


def is_steady(*expressions: Expression) -> bool:
    """Tell whether the known arrays in these formulas of F are the same in every step."""
    return all(len(node.array) == 1 for node in parts(*expressions) if isinstance(node, Given))


def is_profile(expression: Expression) -> bool:
    """Tell whether a formula of F depends on the place alone."""
    return not variables(expression) and is_steady(expression)


def with_named_arrays(expressions: Sequence[Expression]) -> tuple[list[Expression], dict[str, Floats]]:
    """Return the trees with a variable in place of each known array, and the values of those variables.

    Trees that differ only in their arrays become the same objects, so that what is made from them can be kept.
    """
    arrays: dict[str, Floats] = {}

    def named(node: Expression) -> Expression:
        if not isinstance(node, Given):
            return node
        arrays[name := f"array {len(arrays)}"] = node.array
        return name

    return rewrite_all(expressions, named), arrays


def substitute(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    names = frozenset(values)

    def changed(node: Expression) -> Expression:
        return values.get(node, node) if isinstance(node, str) else node

    return rewrite_all([expression], changed, lambda node: not names.isdisjoint(node.variables))[0]


def worked_out(node: Expression) -> Expression:
    """Replace an operation that has no variables by its values, unless those would take more memory."""
    if not isinstance(node, Call) or node.variables or node.name == "knots":
        return node
    shapes = {part.array.shape for part in parts(node) if isinstance(part, Given)}
    if node.name in ARITHMETIC and np.broadcast_shapes(*shapes) not in shapes:
        return node  # a function of time and one of position take less room apart
    if any(isinstance(argument, Call) for argument in node.arguments):
        (values,) = Program([node], as_written=True)({})
        return Given(values) if np.ndim(values) else float(values)
    with np.errstate(all="ignore"):
        return Given(AS_WRITTEN[node.name](*map(_leaf, node.arguments)))


def bind(expression: Expression, **values: Floats | float) -> Expression:
    """Return the tree with these values in place of their variables, and its known parts worked out."""
    leaves: dict[str, Expression] = {k: Given(v) if isinstance(v, np.ndarray) else float(v) for k, v in values.items()}
    return rewrite(expression, lambda node: leaves.get(node, node) if isinstance(node, str) else worked_out(node))


class Program:
    """Several expressions that are evaluated together, so that a shared part is computed once.

    With `as_written`, numbers that differ only by round-off count as equal; see `AS_WRITTEN`.
    """

    def __init__(self, outputs: Iterable[Expression], as_written: bool = False) -> None:
        self.outputs = tuple(outputs)
        nodes = parts(*self.outputs)
        place = {node: i for i, node in enumerate(nodes)}
        calls = {i: node for i, node in enumerate(nodes) if isinstance(node, Call)}
        last_use = {place[argument]: i for i, node in calls.items() for argument in node.arguments}
        self._places = [place[output] for output in self.outputs]
        self._constants: list[Any] = [None if isinstance(node, Call | str) else _leaf(node) for node in nodes]
        self._variables = [(i, node) for i, node in enumerate(nodes) if isinstance(node, str)]
        self._tables = [i for i, node in enumerate(nodes) if isinstance(node, Given)]
        operations, self._lines = AS_WRITTEN if as_written else OPERATIONS, []
        for i, node in calls.items():
            arguments = [place[argument] for argument in node.arguments]
            spent = [j for j in arguments if last_use[j] == i and j not in self._places]  # these can then be freed
            self._lines.append((i, operations[node.name], arguments, spent))

    @np.errstate(all="ignore")
    def __call__(self, values: Mapping[str, Any], steps: int | slice | None = None) -> list[Floats]:
        """Return the value of each output, which is NaN outside its formula's domain.

        `steps` picks the rows of the arrays that are given for each step.
        """
        found = self._constants.copy()
        for i, name in self._variables:
            found[i] = np.asarray(values[name], dtype=float)
        for i in () if steps is None else self._tables:
            found[i] = found[i][steps if len(found[i]) > 1 else 0]
        for i, operation, arguments, spent in self._lines:
            found[i] = operation(*[found[j] for j in arguments])
            for j in spent:
                found[j] = None
        return [found[i] for i in self._places]


@lru_cache(maxsize=64)
def _program(expression: Expression, as_written: bool) -> Program:
    return Program([expression], as_written)


def evaluate(expression: Expression, as_written: bool = False, /, **values: Floats | float) -> Floats:
    """Return the expression's value, broadcast over all given variables."""
    (result,) = _program(expression, as_written)(values)
    shapes = [np.shape(value) for value in values.values() if not isinstance(value, float)]
    return np.broadcast_to(result, np.broadcast_shapes(result.shape, *shapes) if shapes else result.shape)
