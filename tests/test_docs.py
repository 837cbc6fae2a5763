"""Runs the fenced examples of each page in order, and checks that the reference pages are whole."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from support import ROOT

import spdebridge_cli
from spdebridge_cli.commands import COMMANDS
from spdebridge_cli.config.specs.schema import json_schema

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
KEYS_ARE_IN = "experiment-file.md", "data.md", "domains.md", "functions.md", "studies.md"
SHORT = ["--set", "sampler.bridge.warmup=20", "--set", "sampler.bridge.draws=20", "--workers", "1"]


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if re.search("^spdebridge ", text(page), re.MULTILINE)])
def test_examples_run(cli, page):
    shutil.copytree(ROOT / "configs", "configs")
    for language, title, code in BLOCK.findall(text(page)):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, {})
        for line in re.findall("^spdebridge (.*)", code, re.MULTILINE):
            arguments = shlex.split(line, comments=True)
            outcome = cli(*arguments, *SHORT * (arguments[0] in COMMANDS and page != "tutorial.md"))
            assert outcome.code == 0, (line, outcome)


def test_links_lead_somewhere():
    for page, path in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
            linked = path.parent / target if target else path
            assert linked.exists(), (page, target)
            if anchor:
                headings = re.findall("^#+ (.*)", linked.read_text(encoding="utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (page, anchor)


def test_the_page_of_warnings_quotes_real_ones():
    source = " ".join(path.read_text(encoding="utf-8") for path in (ROOT / "spdebridge_cli").rglob("*.py"))
    source = re.sub(r'"\s+f?"', "", source)  # one message over several lines
    quotes = [
        own for cell in re.findall(r"^\| (`.*?) \|", text("warnings.md"), re.MULTILINE) for own in cell.split("`")[1::2]
    ]
    assert len(quotes) > 20
    assert [own for own in quotes if own not in source] == []


def test_every_key_and_public_name_is_documented():
    reference = "".join(map(text, KEYS_ARE_IN))
    for spec in json_schema()["$defs"].values():
        for key in spec["properties"]:
            assert re.search(rf"[`.{{ ]{key}[`.:]", reference), key
    for name in set(spdebridge_cli.__all__) - {"__version__"}:
        assert f"`{name}" in text("commands.md")


def test_the_architecture_names_only_what_exists():
    files = [
        path for folder in ("spdebridge_cli", "tests", "benchmarks", "docs") for path in (ROOT / folder).rglob("*")
    ]
    words = {word for path in files if path.suffix == ".py" for word in re.findall(r"\w+", path.read_text("utf-8"))}
    for quoted in re.findall(r"`([\w./]+)`", text("architecture.md")):
        if quoted.endswith(("/", ".py", ".md")):
            assert any(path.match(quoted.rstrip("/")) for path in [*files, ROOT / "tests"]), quoted
        else:
            assert "/" in quoted or {*quoted.split(".")} <= words, quoted
