"""A formula as a tree of whitelisted operations, and its value in numpy."""

import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from ..arrays import Floats
from .operations import ARITHMETIC, AS_WRITTEN, OPERATIONS, Curve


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


Expression: TypeAlias = float | str | Given | Curve | Call  # text is a variable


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


def parts(*expressions: Expression) -> list[Expression]:
    """Return every distinct node of the expressions, each after its arguments."""
    done: dict[Expression, None] = {}
    pending = list(expressions[::-1])
    while pending:
        node = pending[-1]
        waiting = [a for a in node.arguments if a not in done] if isinstance(node, Call) else []
        if waiting:
            pending += waiting[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def _leaf(node: Expression) -> Any:
    return node.array if isinstance(node, Given) else np.float64(node) if isinstance(node, float) else node


def call(name: str, *arguments: Expression) -> Expression:
    """Return the operation `name` on the arguments, worked out at once if they are all numbers."""
    if not all(isinstance(a, float | Curve) for a in arguments):
        return Call(name, arguments)
    with np.errstate(all="ignore"):
        return float(AS_WRITTEN[name](*map(_leaf, arguments)))


def rewrite(expression: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """Return the tree with `change` applied to every node, from the leaves up."""
    new: dict[Expression, Expression] = {}
    for node in parts(expression):
        new[node] = change(call(node.name, *(new[a] for a in node.arguments)) if isinstance(node, Call) else node)
    return new[expression]


def substitute(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    if not variables(expression) & values.keys():
        return expression
    return rewrite(expression, lambda node: values.get(node, node) if isinstance(node, str) else node)


def _worked_out(node: Expression) -> Expression:
    """Replace an operation that has no variables by its values, unless those would take more memory."""
    if not isinstance(node, Call) or node.variables:
        return node
    shapes = {part.array.shape for part in parts(node) if isinstance(part, Given)}
    if node.name in ARITHMETIC and np.broadcast_shapes(*shapes) not in shapes:
        return node  # a function of time and one of position take less room apart
    (values,) = Program([node], as_written=True)({})
    return Given(values)


def bind(expression: Expression, **values: Floats | float) -> Expression:
    """Return the tree with these values in place of their variables, and its known parts worked out."""
    leaves: dict[str, Expression] = {k: Given(v) if isinstance(v, np.ndarray) else float(v) for k, v in values.items()}
    return rewrite(expression, lambda node: leaves.get(node, node) if isinstance(node, str) else _worked_out(node))


class Program:
    """Several expressions that are evaluated together, so that a shared part is computed once.

    With `as_written`, numbers that differ only by round-off count as equal; see `AS_WRITTEN`.
    """

    def __init__(self, outputs: Iterable[Expression], as_written: bool = False) -> None:
        self.outputs, self._as_written = tuple(outputs), as_written
        self._nodes = parts(*self.outputs)
        last_use = {a: node for node in self._nodes if isinstance(node, Call) for a in node.arguments}
        self._spent: dict[Expression, list[Expression]] = {}  # the values that can be freed after each node
        for argument, node in last_use.items():
            if argument not in self.outputs:
                self._spent.setdefault(node, []).append(argument)

    @np.errstate(all="ignore")
    def __call__(self, values: Mapping[str, Any], steps: int | slice | None = None) -> list[Floats]:
        """Return the value of each output, which is NaN outside its formula's domain.

        `steps` picks the rows of the arrays that are given for each step.
        """
        operations = AS_WRITTEN if self._as_written else OPERATIONS
        found: dict[Expression, Any] = {}
        for node in self._nodes:
            if isinstance(node, Call):
                found[node] = operations[node.name](*(found[a] for a in node.arguments))
                for argument in self._spent.get(node, ()):
                    del found[argument]
            elif isinstance(node, Given) and steps is not None:
                found[node] = node.array[steps if len(node.array) > 1 else 0]
            else:
                found[node] = np.asarray(values[node], dtype=float) if isinstance(node, str) else _leaf(node)
        return [found[output] for output in self.outputs]


@lru_cache(maxsize=64)
def _program(expression: Expression, as_written: bool) -> Program:
    return Program([expression], as_written)


def evaluate(expression: Expression, as_written: bool = False, /, **values: Floats | float) -> Floats:
    """Return the expression's value, broadcast over all given variables."""
    (result,) = _program(expression, as_written)(values)
    return np.broadcast_to(result, np.broadcast_shapes(np.shape(result), *map(np.shape, values.values())))
