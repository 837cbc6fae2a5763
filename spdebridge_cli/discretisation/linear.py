"""Which linear terms a step follows exactly, and their matrix.

A constant rate of decay joins the diffusion on the diagonal, which costs nothing. Any other term that is linear in the
fields and steady in time can go into a `LinearPart`, which pays where it saves enough steps.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..engine import cost
from ..engine.arrays import Floats, Indices
from ..engine.drift import Drift, Port
from ..engine.flow import doublings_below, ladder_for
from ..engine.formulas.algebra import minus, plus, times
from ..engine.formulas.expression import (
    Call,
    Expression,
    Given,
    bind,
    evaluate,
    is_profile,
    is_steady,
    parts,
    rewrite,
    variables,
)
from ..engine.formulas.operations import SUMS
from ..engine.formulas.terms import linear_parts, products
from ..engine.linear_part import BLOCK_UNIT, LinearPart, MatrixFormula, Profile
from ..engine.model import Model
from ..engine.priors import varies
from ..engine.space import Space
from ..problem.equation import Equation, reads_of

LARGEST_BLOCK = 2048  # entries; its ladder takes about a gigabyte
ROUND_OFF = 1e-12  # of a matrix's largest entry, below which two entries of the state do not count as coupled
ACCURATE_RATE = 0.2  # the step's length times the norm of the linear part, at which an explicit step would do


def _is_kept_explicit(slope: Expression, rest: Expression, typical: Mapping[str, float]) -> bool:
    """Tell whether a field's slope in itself is a growth that a nonlinear term checks, as in u - u^3.

    Where the field has settled, the exact growth and the explicit rest would both be larger than their sum.
    """
    return rest != 0 and float(evaluate(slope, **typical).mean()) > 0


def with_decay_on_the_diagonal(equations: Sequence[Equation], typical: Mapping[str, float]) -> tuple[Equation, ...]:
    """Move each reaction's term c u into the damping, where c is constant.

    Two fields that feed each other keep theirs, since what one loses comes back, and its noise does not fade so.
    """
    split = {equation.name: linear_parts(equation.reaction.tree, reads_of(equations)) for equation in equations}

    def moved(equation: Equation) -> Equation:
        name, (offset, slopes, rest) = equation.name, split[equation.name]
        slope, others = slopes.get(name, 0.0), {other: a for other, a in slopes.items() if other != name}
        is_exchanged = any(other in split and name in split[other].slopes for other in others)
        if slope == 0 or varies(slope) or is_exchanged or _is_kept_explicit(slope, rest, typical):
            return equation
        reaction, decay = plus(offset, *(times(a, other) for other, a in others.items()), rest), equation.rest_of_decay
        return replace(
            equation,
            reaction=equation.reaction._replace(tree=reaction),
            rest_of_decay=decay._replace(tree=minus(decay.tree, slope)),
        )

    return tuple(map(moved, equations))


class LinearTerm(NamedTuple):
    slope: Expression  # on the nodes, with the quadrature's weights
    read: Port | None  # None for both: the slope is on the diagonal of the state
    write: Port | None


def _split(drift: Drift, typical: Mapping[str, float]) -> tuple[list[LinearTerm], Drift]:
    """Return the steady linear terms, and the drift without them."""
    taken, left = [], []
    for term in drift.terms:
        offset, slopes, rest = linear_parts(term.formula, drift.reads.keys())
        for name, slope in {} if term.kernel else dict(slopes).items():
            port = drift.ports[name]
            is_itself = (port.field, port.along, port.pointwise) == (term.port.field, term.port.along, True)
            if is_steady(slope) and not (is_itself and port.along is None and _is_kept_explicit(slope, rest, typical)):
                taken.append(LinearTerm(slopes.pop(name), port, term.port))
                term = term._replace(formula=bind(plus(offset, *(times(a, v) for v, a in slopes.items()), rest)))
        left += [term] * (term.formula != 0)
    return taken, replace(drift, terms=tuple(left))


def _arrays_in(tree: Expression) -> set[Expression]:
    """Return the parts of a formula that are arrays, and not one number."""
    found = set[Expression]()
    for node in parts(tree):
        is_call = isinstance(node, Call) and node.name not in SUMS and not found.isdisjoint(node.arguments)
        found.update([node] * (is_call or (isinstance(node, Given) and node.array.size > 1)))
    return found


def _unmasked(node: Expression) -> Expression:
    """Write a formula that holds in some entries alone as a product, from which its unknowns can be taken out."""
    is_masked = isinstance(node, Call) and node.name == "where" and isinstance(node.arguments[0], Given)
    return times(*node.arguments[:2]) if is_masked and isinstance(node, Call) and node.arguments[2] == 0 else node


def _port_matrix(space: Space, port: Port | None) -> Floats:  # (D, nodes or 1)
    return np.eye(space.size) if port is None else port.read(space, np.eye(space.size))


def _matrix(space: Space, term: LinearTerm, profile: Floats) -> Any:  # sparse (D, D), or None if too large
    from scipy import sparse

    read, write = term.read, term.write
    if read is None or write is None:
        return sparse.diags_array(np.broadcast_to(profile, space.size)).tocoo()
    if read.vector is not None:
        write.add(space, profile.ravel(), written := np.zeros(space.size))
        return sparse.coo_array(read.vector[:, None]) @ sparse.coo_array(written[None])
    if read.matrix is not None and write.matrix is not None:
        block = read.matrix * profile.ravel() @ write.matrix.T if space.basis.modes <= LARGEST_BLOCK else None
    else:
        block = space.basis.products(read.along, write.along, profile.ravel(), LARGEST_BLOCK)
    if block is None:
        return None
    block = sparse.coo_array(block)
    places = block.row + read.field * space.block, block.col + write.field * space.block
    return sparse.coo_array((block.data, places), shape=(space.size, space.size))


def _summands(space: Space, terms: Sequence[LinearTerm]) -> Iterator[tuple[Expression, Any]]:
    """Yield numbers with their fixed matrices; and for a slope whose shape depends on unknowns, that with its term."""
    for term in terms:
        for number, profile in products(
            term.slope, _arrays_in(term.slope).__contains__, lambda node: not variables(node)
        ):
            if variables(profile):
                yield times(number, profile), term
            else:
                yield number, _matrix(space, term, evaluate(profile))


def _entries(size: int, matrices: Sequence[Any]) -> Indices:  # (blocks, size of a block)
    """Group the entries that these matrices couple. Small groups share a block, up to the size of the largest."""
    from scipy.sparse import csgraph

    pattern = sum(abs(matrix) > ROUND_OFF * abs(matrix).max() for matrix in matrices)
    group = csgraph.connected_components(pattern, directed=False)[1]
    counts = np.bincount(group)
    width, blocks = -(-counts.max() // BLOCK_UNIT) * BLOCK_UNIT, list[list[int]]()
    for members in sorted(np.split(np.argsort(group, kind="stable"), np.cumsum(counts)[:-1]), key=len, reverse=True):
        if not blocks or len(blocks[-1]) + len(members) > width:
            blocks.append([])
        blocks[-1] += members.tolist()
    return np.array([block + [size] * (width - len(block)) for block in blocks])


def _formula(space: Space, entries: Indices, summands: Sequence[tuple[Expression, Any]]) -> MatrixFormula:
    places, width = np.argsort(entries.ravel(), kind="stable"), entries.shape[1]
    fixed, profiles = dict[Expression, Floats](), []
    for formula, what in summands:
        if isinstance(what, LinearTerm):
            ports = (np.pad(_port_matrix(space, port), ((0, 1), (0, 0)))[entries[0]] for port in what[1:])
            profiles.append(Profile(formula, *ports))
            continue
        matrix, number = what.tocoo(), formula if variables(formula) else 1.0
        (block, row), (other, column) = np.divmod(places[matrix.row], width), np.divmod(places[matrix.col], width)
        values = matrix.data * (block == other) * (1.0 if variables(formula) else evaluate(formula).item())
        np.add.at(fixed.setdefault(number, np.zeros((*entries.shape, width))), (block, row, column), values)
    fixed = fixed or {1.0: np.zeros((*entries.shape, width))}
    return MatrixFormula(tuple(fixed), np.array([*fixed.values()]), tuple(profiles))


def _inputs(drift: Drift, entries: Indices) -> Floats:  # (blocks, rank, size)
    """Return orthonormal rows that span all that the drift can be. Few of them make the ladder cheaper."""
    space, vectors = drift.space, []
    for term in drift.terms:
        found = products(term.formula, lambda node: _on_nodes(node, drift), is_profile)
        if term.kernel or not all(is_profile(profile) for _, profile in found):
            return np.tile(np.eye(entries.shape[1]), (len(entries), 1, 1))
        for _, profile in found:
            vectors.append(np.zeros(space.size + 1))
            term.port.add(space, evaluate(profile).ravel(), vectors[-1][:-1])
    spanning = np.reshape(vectors, (len(vectors), space.size + 1))[:, entries].transpose(1, 2, 0)
    return np.ascontiguousarray(np.linalg.qr(spanning)[0].mT)


def _on_nodes(node: Expression, drift: Drift) -> bool:
    reads = (drift.ports[name].pointwise for name in variables(node) & drift.reads.keys())
    return any(reads) or any(isinstance(part, Given) and part.array.shape[-1] > 1 for part in parts(node))


def with_exact_linear_part(
    model: Model, capacities: Sequence[LinearTerm], typical: Mapping[str, float]
) -> Model | None:
    """Return the model with its steady linear terms stepped exactly, or None if it has none or a block is too large.

    `capacities` are what the mass matrix has beyond the identity.
    """
    space, (taken, drift) = model.space, _split(model.drift, typical)
    if not taken and not capacities:
        return None
    decay = LinearTerm(times(Given(np.where(space.is_held, 0.0, -1.0)), rewrite(model.decay, _unmasked)), None, None)
    summands, masses = list(_summands(space, [*taken, decay])), list(_summands(space, capacities))
    matrices = [what for _, what in (*summands, *masses)]
    is_dense = any(isinstance(what, LinearTerm) for what in matrices)
    if any(what is None for what in matrices) or (is_dense and space.size > LARGEST_BLOCK):
        return None
    entries = np.arange(space.size + -space.size % BLOCK_UNIT).clip(max=space.size)[None]
    if (entries := entries if is_dense else _entries(space.size, matrices)).shape[1] > LARGEST_BLOCK:
        return None
    mass = _formula(space, entries, masses) if masses else None
    return replace(
        model,
        drift=drift,
        linear=LinearPart(entries, _inputs(drift, entries), _formula(space, entries, summands), mass),
    )


def linear_work(model: Model, typical: Mapping[str, float]) -> tuple[float, float]:
    """Return the multiplications that the exact linear part takes in a sweep, and those that build its ladder."""
    if (part := model.linear) is None:
        return 0.0, 0.0
    ladder = ladder_for(model.kinds)
    rungs = len(ladder.spans) + max(0, doublings_below(float(ladder.spans[0]), part.matrix.value(typical)))
    applied, built = cost.flow_work(part.inputs.shape, int(ladder.uses[model.kinds.of_step].sum()), rungs)
    return applied + built * part.has_unknowns, built


def exact_step_pays(explicit: Model, exact: Model, typical: Mapping[str, float]) -> bool:
    """Tell whether a sweep of the exact model costs less than an explicit one with steps that are short enough."""
    assert exact.linear is not None
    part, matrix, (lengths, of_step) = exact.linear, exact.linear.matrix.value(typical), exact.kinds
    if not exact.drift.terms and part.entries.shape[1] == BLOCK_UNIT:  # as for a wind: no error is left, at little cost
        return True
    decay = part.blocks(exact.by_mode(bind(exact.decay, **typical)) * ~exact.space.is_held)
    rates = np.abs(matrix + decay[:, None] * np.eye(decay.shape[1])).sum(axis=1)
    # Diffusion holds back an explicit term in the modes that it damps faster than that term acts.
    needed = np.maximum(lengths * np.max(rates * (rates > decay / 2)) / ACCURATE_RATE, 1)[of_step].sum()
    work = linear_work(exact, typical)[0]
    return bool(work + cost.model_work(exact.drift, exact.steps) < cost.model_work(explicit.drift, needed))
