"""Decides whether a run starts afresh, goes on, is already finished, or must be refused."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..config.experiment import Experiment, load_experiment
from ..config.faults import Fault, Key, dotted, shown, value_at
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.spde import parameters_of
from ..config.study import LAYERED
from ..discretisation.grid import Grid
from ..errors import InputError
from ..problem.released import former_linear
from ..storage.records import Records
from ..storage.result import Result, settings
from . import migration
from .archive import Damaged, outline, unpack
from .command import Command
from .workspace import Workspace

# Raise this with any change to the samplers' states or random streams: such a run could not go on bit for bit.
STATE_VERSION = 4

# By state version. A stored config spells out the defaults of its day, and must match a file that leaves them out.
FORMER_DEFAULTS: dict[int, dict[str, Any]] = {
    1: {
        "grid.scheme": "semi-implicit",
        "sampler.chains": 4,
        "sampler.guiding": "discrete",
        "sampler.forward.draws": 1000,
        "sampler.guide.draws": 1000,
        "sampler.bridge.method": "hmc",
        "sampler.bridge.warmup": 500,
        "sampler.bridge.draws": 1000,
        "sampler.bridge.until.ess": 400,
        "sampler.bridge.until.rhat": 1.01,
        "sampler.cpm.warmup": 5000,
        "sampler.cpm.draws": 20_000,
        "sampler.cpm.particles": 1,
        "sampler.reject.draws": 100_000,
        "sampler.reject.tolerance": 0.05,
        "output.paths": 100,
    }
}
ANEW = "start again with --force or another -o"


class Change(NamedTuple):
    key: Key
    old: Any
    new: Any


class Saved(NamedTuple):
    """Holds what a run goes on from."""

    state: dict[str, Any]
    source: Records | Result


def _of_one(command: Command, spec: ExperimentSpec) -> dict[str, Any]:
    data = spec.model_dump(mode="json")
    data["sampler"] = {key: data["sampler"][key] for key in (*command.shared_keys, command.section)}
    del data["output"]["checkpoint_seconds"]
    for given in filter(None, [data["observation"], *(data["observations"] or {}).values()]):
        del given["headings"]  # mere labels, which older results do not hold
    return data


def _state_order(experiment: Experiment) -> str:
    """Return the fields and the unknowns in the order that a chain's state has them."""
    names: list[str] = []
    for one in experiment.each.values():
        unknowns = [*parameters_of(one.spec.spde).unknowns.places]
        names += [*(one.spec.spde.fields or ()), *sorted(unknowns, key=lambda name: name not in experiment.shared)]
    return ", ".join(dict.fromkeys(names))


def identity(command: Command, experiment: Experiment) -> dict[str, Any]:
    """Return the settings that shape this command's result."""
    data, members = _of_one(command, experiment.spec), experiment.members
    data["order of fields and unknowns"] = _state_order(experiment)
    layers = {name: {s: _of_one(command, one.spec)[s] for s in LAYERED} for name, one in members.items()}
    # The order of the experiments shapes the random streams.
    whole = {"experiments": layers, "order of experiments": [*members], "shared unknowns": sorted(experiment.shared)}
    return {s: keys for s, keys in data.items() if s not in LAYERED} | whole if members else data


def _differences(old: Any, new: Any, key: Key = ()) -> Iterator[Change]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), (*key, name))
    elif old != new:
        yield Change(key, old, new)


class DamagedState(InputError):
    """The saved state of a run is of no more use."""


def _damaged(output: Path, file: Path) -> DamagedState:
    return DamagedState(f"{output}: cannot be resumed, since the saved state is damaged, in {file}; {ANEW}")


def other_release(output: Path) -> InputError:
    cause = "was begun by a release that samples differently, so this one cannot continue or extend it"
    return InputError(f"{output}: {cause}; resume with that release, or {ANEW}")


@dataclass(frozen=True)
class Earlier:
    """Describes a run that was found at the output, known without unpacking its samplers' states."""

    output: Path
    command: str
    backend: str
    identity: dict[str, Any]
    version: int | None  # of its state; None if that cannot be read
    packed: bytes
    source: Workspace | Result

    def of_each(self, experiment: Experiment) -> list[dict[str, Any]]:
        """Return the run's settings for each of these experiments, which must be the run's own."""
        if [*experiment.members] != [*self.identity.get("experiments", ())]:
            raise Fault("experiments", f"are not those of {self.output}; change them back to resume, or {ANEW}")
        return [*self.identity["experiments"].values()] if experiment.members else [self.identity]

    def with_linear(self, experiment: Experiment) -> Experiment:
        """Return the experiment with the run's `grid.linear`."""
        if self.version in migration.CLASSES:
            return experiment.with_linear(former_linear(experiment.spec))
        kinds = (Grid.from_keys(keys["grid"]).linear for keys in self.of_each(experiment))
        return experiment.with_each(map(Experiment.with_linear, experiment.each.values(), kinds))

    def with_coefficients(self, experiment: Experiment) -> Experiment:
        """Return the experiment with the run's number of coefficients for each function."""
        each = ((keys["spde"].get("functions") or {}).items() for keys in self.of_each(experiment))
        counts = ({name: keys["coefficients"] for name, keys in functions} for functions in each)
        return experiment.with_each(map(Experiment.with_coefficients, experiment.each.values(), counts))

    @property
    def start(self) -> Any:
        """Return where the run's search for the unknowns began, which the choice of its grid may have settled."""
        return self.identity["sampler"].get("bridge", {}).get("start")

    def changes(self, command: Command, backend: str, experiment: Experiment) -> list[Change]:
        """Return the changes that the command allows, such as a larger number of draws. Any other is refused."""
        for flag, old, new in (("command", self.command, command.name), ("backend", self.backend, backend)):
            if old != new:
                raise InputError(f"{self.output}: was run with the {flag} {old}, not {new}; use that, or {ANEW}")
        former = FORMER_DEFAULTS.get(self.version or STATE_VERSION, {})
        changes, faults = [], []
        for key, old, new in _differences(self.identity, identity(command, experiment)):
            is_new = (old is None or key == ("grid", "linear")) and self.version in migration.CLASSES
            if (is_new or (dotted(key), old) in former.items()) and value_at(experiment.written, *key) is None:
                continue
            changes.append(Change(key, old, new))
            if not command.may_change(key, old, new):
                message = f"was {shown(old)} in {self.output}, and is now {shown(new)}"
                faults.append(Fault(key, f"{message}; change it back to resume, or {ANEW}"))
        if faults:
            raise experiment.origins.report(faults)
        if changes:
            command.check_changes(self.identity, experiment.spec)
        return changes

    def load(self) -> Saved:
        if self.version not in (STATE_VERSION, *migration.CLASSES, None):
            raise other_release(self.output)
        try:
            state = unpack(self.packed, migration.CLASSES.get(self.version))
            return Saved(state, self.source if isinstance(self.source, Result) else self.source.records_of(state))
        except Damaged as damage:
            holder = self.source.path if isinstance(self.source, Result) else self.source.state_file
            raise _damaged(self.output, damage.args[0] if damage.args else holder) from None


def _from_checkpoint(output: Path, workspace: Workspace) -> Earlier:
    packed = workspace.state_file.read_bytes()
    try:
        state = outline(packed)
    except Damaged:
        raise _damaged(output, workspace.state_file) from None
    if state["version"] not in (STATE_VERSION, *migration.CLASSES):
        raise other_release(output)
    return Earlier(output, state["command"], state["backend"], state["identity"], state["version"], packed, workspace)


def _from_result(output: Path, command: Command) -> Earlier:
    result = Result(output)
    if result.attrs["status"] != "complete":
        raise InputError(f"{output}: cannot be resumed, since its checkpoint folder is gone; {ANEW}")
    try:
        stored = load_experiment(settings(result))  # today's reader fills in the keys that have been added since
    except InputError as error:
        raise InputError(f"{output}: this release refuses its stored config; {ANEW}\n{error}") from None
    packed = result["resume/state"].tobytes() if "resume/state" in result else b""
    try:
        version = outline(packed)["version"]
    except Damaged:
        version = None
    attrs = result.attrs
    return Earlier(output, attrs["command"], attrs["backend"], identity(command, stored), version, packed, result)


def _unless_damaged(output: Path, workspace: Workspace, warn: Callable[[str], None]) -> Earlier | None:
    try:
        earlier = _from_checkpoint(output, workspace)
        earlier.load()
    except DamagedState as damage:
        warn(str(damage).replace(ANEW, "the run starts again"))
        return None
    return earlier


def find_earlier(
    command: Command,
    output: Path,
    workspace: Workspace,
    force: bool,
    resume: bool,
    warn: Callable[[str], None] = lambda _: None,
) -> Earlier | None:
    """Return the run to go on from, or None to start afresh. With both flags, only a sound checkpoint is kept."""
    if resume and workspace.state_file.exists():
        return _unless_damaged(output, workspace, warn) if force else _from_checkpoint(output, workspace)
    if force:
        return None
    if resume and output.exists():
        return _from_result(output, command)
    if workspace.state_file.exists():
        raise InputError(f"{output}: an unfinished run exists; go on with --resume, or start again with --force")
    if output.exists():
        raise InputError(f"{output}: exists; replace it with --force, extend it with --resume, or choose another -o")
    return None
