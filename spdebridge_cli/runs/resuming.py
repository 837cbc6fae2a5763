"""Whether a run starts afresh, goes on, or must be refused."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..config.experiment import Experiment
from ..config.faults import Fault, Key, shown
from ..config.specs.experiment import ExperimentSpec
from ..errors import InputError
from ..result import Result
from .archive import unpack
from .command import Command
from .workspace import UNREADABLE, Records, Workspace

# Raise this with any change to the samplers' states or random streams: such a run could not go on bit for bit.
STATE_VERSION = 1


class Earlier(NamedTuple):
    state: dict[str, Any]
    source: Records | Result


def identity(command: Command, spec: ExperimentSpec) -> dict[str, Any]:
    """The settings that shape this command's result."""
    data = spec.model_dump(mode="json")
    data["sampler"] = {key: data["sampler"][key] for key in (*command.shared_keys, command.section)}
    del data["output"]["checkpoint_seconds"]
    return data


def _differences(old: Any, new: Any, key: Key = ()) -> Iterator[tuple[Key, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), (*key, name))
    elif old != new:
        yield key, old, new


def check_same_run(state: dict[str, Any], command: Command, backend: str, experiment: Experiment, output: Path) -> None:
    anew = "or start again with --force or another -o"
    if state["version"] != STATE_VERSION:
        raise InputError(f"{output}: was begun by a release that samples differently; resume with that one, {anew}")
    for flag, now in (("command", command.name), ("backend", backend)):
        if state[flag] != now:
            raise InputError(f"{output}: was run with the {flag} {state[flag]}, not {now}; use that, {anew}")
    faults = [
        Fault(key, f"was {shown(old)} in {output}, and is now {shown(new)}; change it back to resume, {anew}")
        for key, old, new in _differences(state["identity"], identity(command, experiment.spec))
        if not (key == ("sampler", command.section, "draws") and new > old)
    ]
    if faults:
        raise experiment.origins.report(faults)


def find_earlier(output: Path, workspace: Workspace, force: bool, resume: bool) -> Earlier | None:
    if resume and workspace.state_file.exists():
        return Earlier(*workspace.load())
    if force:
        return None
    if resume and output.exists():
        result = Result(output)
        try:
            return Earlier(unpack(result["resume/state"].tobytes()), result)
        except Exception:  # missing, or whatever a damaged zip, array or tree raises
            cause = "its checkpoint folder is gone" if result.attrs["status"] != "complete" else UNREADABLE
            raise InputError(f"{output}: cannot be resumed, since {cause}; start again with --force") from None
    if workspace.state_file.exists():
        raise InputError(f"{output}: an unfinished run exists; go on with --resume, or start again with --force")
    if output.exists():
        raise InputError(f"{output}: exists; replace it with --force, extend it with --resume, or choose another -o")
    return None
