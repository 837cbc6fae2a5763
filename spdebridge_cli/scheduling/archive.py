"""Packs a run's state into bytes: arrays in an .npz, the tree around them as JSON. Nothing is pickled."""

import dataclasses
import io
import json
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..engine.guides.guide import Approximation
from ..engine.guides.pseudo_data import PseudoData
from ..engine.moments import Moments
from ..samplers.chain import BatchMeans, Chain
from ..samplers.cpm import CpmState
from ..samplers.engines import Centring
from ..samplers.evidence.annealing import Runs
from ..samplers.filtering.filter import FilterState
from ..samplers.filtering.genealogy import Genealogy
from ..samplers.filtering.particles import Window
from ..samplers.guide_choice import Choice
from ..samplers.hmc import HmcState
from ..samplers.pcn import PcnState
from ..samplers.quick import QuickState
from ..samplers.regions import Region
from ..samplers.replica_exchange import LadderState, Replica
from ..samplers.sampler import Draw, Estimate, Plan
from ..samplers.starts import Realisation
from ..samplers.step_size import StepTuner
from ..samplers.trajectory import Point
from ..samplers.transforms.component import Component
from ..samplers.transforms.trend import Trend
from ..samplers.warmup.adaptive_hmc import AdaptiveState, History

Classes: TypeAlias = Mapping[str, Callable[..., Any]]

_SHARED = (
    Approximation,
    BatchMeans,
    Chain,
    Choice,
    Component,
    Region,
    Draw,
    Estimate,
    Moments,
    Realisation,
    Plan,
    Point,
    PseudoData,
    StepTuner,
    Trend,
)
_STATES = (
    *_SHARED,
    PcnState,
    CpmState,
    HmcState,
    Centring,
    AdaptiveState,
    History,
    LadderState,
    Replica,
    QuickState,
    Runs,
    FilterState,
    Genealogy,
    Window,
)
_CLASSES = {kind.__name__: kind for kind in _STATES}


class Damaged(Exception):
    """A saved state cannot be read. If one of its records is to blame, that file is the argument."""


def pack(tree: Any) -> bytes:
    arrays: list[Any] = []

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"@array": len(arrays) - 1}
        if dataclasses.is_dataclass(value):
            return {"@class": type(value).__name__, **vars(value)}
        return value.item()

    text, buffer = json.dumps(tree, default=encode), io.BytesIO()
    np.savez(buffer, *arrays, tree=np.frombuffer(text.encode(), dtype=np.uint8))
    return buffer.getvalue()


def _read(data: bytes, classes: Classes | None) -> Any:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:

            def decode(node: dict[str, Any]) -> Any:
                if "@array" in node:
                    return arrays[f"arr_{node['@array']}"]
                return (classes or {})[node.pop("@class")](**node) if "@class" in node else node

            return json.loads(arrays["tree"].tobytes(), object_hook=None if classes is None else decode)
    except MemoryError:
        raise
    except Exception as error:  # whatever a damaged zip, array or tree raises
        raise Damaged from error


def unpack(data: bytes, former: Classes | None = None) -> Any:
    """Return the state that was packed. `former` replaces classes that have changed since."""
    return _read(data, {**_CLASSES, **(former or {})})


def outline(data: bytes) -> Any:
    """Return the tree without its arrays and classes, so that of any release can be read."""
    return _read(data, None)
