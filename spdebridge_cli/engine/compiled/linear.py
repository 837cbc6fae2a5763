"""Linear terms on a basis without a fast transform, with their two matrices multiplied into one.

A term c g(x) u, where the number c may depend on time and on unknowns, is c times a fixed square matrix. That takes a
quarter of the work of going to the nodes and back.
"""

from dataclasses import replace

import numpy as np

from ..drift import Drift, Port, Term
from ..formulas.algebra import plus, times
from ..formulas.expression import Expression, Given, evaluate, is_profile, parts
from ..formulas.terms import linear_parts, products

MOST_MATRICES = 2  # for one term
UNIT = np.zeros((0, 0))  # stands for the identity


def _varies_in_space(node: Expression) -> bool:
    return any(isinstance(part, Given) and part.array.shape[1] > 1 for part in parts(node))


def _products(tree: Expression, drift: Drift) -> list[tuple[Expression, Expression, str]] | None:
    """Write the tree as a sum of (number) * (profile) * (read on the nodes), if that is possible."""
    offset, slopes, rest = linear_parts(tree, drift.reads.keys())
    found = [(*term, name) for name, slope in slopes.items() for term in products(slope, _varies_in_space, is_profile)]
    is_sum = offset == rest == 0 and all(is_profile(g) and drift.ports[name].pointwise for _, g, name in found)
    return found if is_sum else None


def with_square_matrices(drift: Drift) -> Drift:
    """Return the same drift with such terms rewritten. Its new ports have a slot for each mode, not for each node."""
    ports, terms, names = dict(drift.ports), [], dict[object, str]()
    for term in drift.terms:
        write = term.port.matrix
        found = None if write is None or term.kernel else _products(term.formula, drift)
        if write is None or not found or len(found) > MOST_MATRICES:
            terms.append(term)
            continue
        summands = []
        for number, profile, read in found:
            name, port = names.setdefault((profile, read, id(write)), f"linear {len(names)}"), drift.ports[read]
            if name not in ports:
                ports[name] = Port(port.field, matrix=np.asarray(port.matrix) * evaluate(profile) @ write.T)
            summands.append(times(number, name))
        terms.append(Term(plus(*summands), Port(term.port.field, matrix=UNIT), target=term.target))
    return replace(drift, ports=ports, terms=tuple(terms))
