"""The example files that ship with the package."""

import re
from pathlib import Path

from ..errors import InputError, writing
from .faults import suggest


def _folder() -> Path:
    package = Path(__file__).parent.parent
    return package / "examples" if (package / "examples").is_dir() else package.parent / "configs"  # in a checkout


def examples() -> dict[str, str]:
    """Return the first line of each example file, by the example's name."""
    files = sorted(_folder().glob("*.yaml"))
    return {path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for path in files}


def write_example(name: str, folder: Path, force: bool) -> list[Path]:
    """Copy an example and the data files that it names into a folder, and return the new paths."""
    if (name := name.removesuffix(".yaml")) not in examples():
        raise InputError(f"there is no example {name!r}; {suggest(name, examples())}")
    if folder.suffix in (".yaml", ".yml"):
        raise InputError(f"{folder}: -o names the folder to write into; rename the file afterwards")
    source = _folder() / f"{name}.yaml"
    uncommented = re.sub("#.*", "", source.read_text(encoding="utf-8"))
    data = re.findall(r"\bfile: ([\w.-]+)", uncommented)
    targets = [folder / file for file in dict.fromkeys([source.name, *data])]
    for target in targets:
        if target.exists() and not force:
            raise InputError(f"{target}: exists; replace it with --force, or choose another folder with -o")
    folder.mkdir(parents=True, exist_ok=True)
    for target in targets:
        with writing(target):
            target.write_bytes((_folder() / target.name).read_bytes())
    return targets
