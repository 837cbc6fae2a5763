import ast
import graphlib
import re
from importlib.util import resolve_name

from support import ROOT

from spdebridge_cli.cli.sampling import HELP
from spdebridge_cli.commands import COMMANDS

PACKAGE = "spdebridge_cli"
BASE = {"errors", "paths", "version"}
LAYERS = "engine", "diagnostics", "config", "problem", "discretisation", "checks", "samplers", "refinement", "storage"
LAYERS += "reports", "prediction", "figures", "page", "scheduling", "commands", "cli"
MAY_IMPORT = {layer: {*LAYERS[:i], *(BASE if i > 1 else ())} for i, layer in enumerate(LAYERS)}
ONLY_IN = {
    "pydantic": {"config"},
    "typer": {"cli"},
    "rich": {"cli"},
    "h5py": {"config", "storage"},
    "matplotlib": {"figures"},
    "numba": {"engine"},
    "jinja2": {"page"},
}


def imports():
    graph = {}
    for path in (ROOT / PACKAGE).rglob("*.py"):
        *package, name = path.relative_to(ROOT).with_suffix("").parts
        found = graph[".".join([*package, name])] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(package))
                found |= {module} if node.module else {f"{module}.{alias.name}" for alias in node.names}
    return graph


def test_imports_run_one_way():
    for module, imported in imports().items():
        layer = module.split(".")[1]
        for top, *rest in (name.split(".") for name in imported):
            assert layer in ONLY_IN.get(top, {layer}), f"{module} imports {top}"
            if top == PACKAGE and layer in MAY_IMPORT:
                assert rest[0] in {layer, *MAY_IMPORT[layer]}, f"{module} imports {rest[0]}"


def test_only_the_problem_and_the_commands_read_the_whole_spec():
    for layer in ("engine", "discretisation", "checks", "samplers", "refinement"):
        for path in (ROOT / PACKAGE / layer).rglob("*.py"):
            assert not re.search(r"\b(Experiment|Spde|Observation)Spec\b", path.read_text(encoding="utf-8")), path


def test_only_the_bases_know_their_kinds():
    """A back end may have a fast transform for a kind, and one file chooses among them."""
    allowed = (
        "engine.bases.",
        "engine.compiled.transforms",
        "engine.compiled.first_use",
        "discretisation.space",
        "discretisation.polygon",
    )
    kinds = {
        f"{PACKAGE}.engine.bases.{name}" for name in ("enriched", "enriched_axis", "fourier", "polygon", "product")
    }
    for module, imported in imports().items():
        assert module.removeprefix(f"{PACKAGE}.").startswith(allowed) or not imported & kinds


def test_only_a_commands_own_file_knows_its_name():
    assert HELP.keys() == COMMANDS.keys()
    for layer in ("diagnostics", "storage", "checks", "reports", "figures", "scheduling"):
        for path in (ROOT / PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Compare | ast.Dict | ast.Subscript | ast.MatchValue):
                    texts = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                    assert not texts & COMMANDS.keys(), f"{path.name}:{node.lineno}"


def test_there_are_no_cycles():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)
