"""Goes on from an earlier release's state. The law of the draws is the same, but their random numbers are not."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..engine.arrays import Floats
from ..engine.guides.guide import Approximation
from ..engine.guides.pseudo_data import PseudoData
from ..engine.model import Model
from ..samplers.chain import Chain
from ..samplers.filtering.filter import FilterState
from ..samplers.filtering.particles import Window
from ..samplers.guide_choice import Choice
from ..samplers.hmc import HmcState
from ..samplers.replica_exchange import LadderState
from ..samplers.sampler import Draw, Plan
from ..samplers.starts import Realisation
from ..samplers.transforms.component import Component
from ..samplers.transforms.trend import Trend
from ..samplers.warmup.stages import STAGES, Sampling
from ..samplers.warmup.tempering import TemperedSampling

WARNING = "This run was begun by an earlier release. Its draws are valid, but no single release would repeat them."


def _plan(choice: Choice, warmup: int, stage: str, meeting: int | None, **others: Any) -> Plan:
    place = {"tune": STAGES.index(Sampling), "ladder": STAGES.index(TemperedSampling)}.get(stage, 0)
    return Plan(choice, warmup, end=meeting, stage=place, **others)


def _without(kind: type, *retired: str) -> Callable[..., Any]:
    return lambda **fields: kind(**{name: value for name, value in fields.items() if name not in retired})


def _approximation(linearisation: dict[str, Any] | None, trend: Any, **others: Any) -> Approximation | None:
    """Version 3 kept the pseudo-observations among the arrays of the linearisation. Its trend has no counterpart."""
    if trend:
        return None
    keys = "direction of the data", "precision of the data", "precision times the data"
    if linearisation and keys[0] in linearisation:
        direction, precision, shift = map(linearisation.pop, keys)
        others["pseudo_data"] = PseudoData(direction, precision, shift, 0 * shift)
    return Approximation(linearisation, **others)


def _component(z: Floats, centre: Floats, root: Floats, directions: Any, shifts: Any, **others: Any) -> Component:
    """Version 3 shifted the innovations themselves, and kept the centres of a hierarchy's likelihoods."""
    if others.get("likelihood") is not None:
        others["likelihood"] = others["likelihood"].cumprod(axis=0)
    trend = None if shifts is None else Trend(centre, directions.T, shifts)
    return Component(z, centre, root, root, trend=trend, **others)


def _plan_of_3(stage: int, **others: Any) -> Plan:
    """Version 3 had the search as its first stage."""
    return Plan(stage=stage - 1 if others["end"] is None and stage else 0, **others)


def _filter_state(done: int, ends: Any, genealogy: Any, beta: float, sweeps: int, **_: Any) -> FilterState:
    """The particles begin a new window at their ends, since their noise belongs to a guide that is not built again."""
    window = Window(done - 1, done - 1, done, None, Approximation()) if done else None
    return FilterState(done, window, ends, ends[:, :0], ends, genealogy, beta, sweeps)


# What to make of each class that has changed. Those of warm-up in version 2 become plain dicts.
_CLASSES_OF_2: dict[str, Callable[..., Any]] = {
    "Anchor": lambda line, z, root, reach: Approximation(line, z, root, reach, modes=sys.maxsize),
    "Choice": lambda anchor, **others: Choice(anchor, **others),
    "Plan": _plan,
    "Place": Realisation,
    "Chain": _without(Chain, "batches"),
    "Draw": _without(Draw, "snapshots"),
    "HmcState": _without(HmcState, "choice", "contenders", "tuners", "trials", "notes"),
    "LadderState": lambda home, **others: LadderState(home, **others),
    **dict.fromkeys(["Batches", "Notes", "SearchState", "Summit"], dict),
}
CLASSES: dict[int | None, dict[str, Callable[..., Any]]] = {  # by the version of the state
    2: _CLASSES_OF_2,
    3: {
        "Approximation": _approximation,
        "Component": _component,
        "FilterState": _filter_state,
        "Plan": _plan_of_3,
        **dict.fromkeys(["Window", "Trend", "SearchState", "Optimum"], dict),
    },
}


def _suits(choice: Choice | None, model: Model) -> bool:
    arrays = (choice and choice.approximation.linearisation) or {}
    return all(
        array.shape[0] == model.steps and array.shape[1] in (1, len(model.basis.weights)) for array in arrays.values()
    )


def _reentering(chain: Chain[Any]) -> Chain[Any]:
    """HMC sweeps its last path anew, and so does not rest on a weight that the older release computed."""
    if not isinstance(chain.state, HmcState) or chain.draw is None:
        return chain
    return replace(chain, plan=-1, state=replace(chain.state, starts=[Realisation(chain.draw.path, chain.draw.z)]))


def migrated(job: dict[str, Any], version: int, model: Model) -> dict[str, Any] | None:
    """Return the job's state in today's form.

    It is None if chains were still in warm-up, or if the model is no longer discretised as it was.
    """
    if version == 3 and ("filtered" in job or not (model.linear or "chains" in job)):
        return job
    if version == 3:
        plan = job.get("plan")
        if model.linear or not plan or plan.end is not None or plan.choice.approximation is None:
            return None
        is_moved = any(component.trend for component in plan.components)
        return job | {"chains": [*map(_reentering, job["chains"])]} if is_moved else job
    if model.space.size != len(model.space.fields) * model.basis.noisy_modes:  # it has gained modes or held ends
        return None
    if "chains" not in job:
        is_same = job["moments"].mean.shape == (model.steps + 1, model.space.points)
        return job if is_same and _suits(job["choice"], model) else None
    plan, chains = job["plan"], job["chains"]
    if plan is None or plan.end is not None or not _suits(plan.choice, model):
        return None
    if any(chain.iteration < plan.warmup or chain.draw is None for chain in chains):
        return None
    return {"chains": [*map(_reentering, chains)], "plan": plan, "shared_sweeps": job["meeting_sweeps"]}
