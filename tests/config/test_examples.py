from pathlib import Path

from spdebridge_cli.config import examples


def test_an_example_comes_with_each_table_that_it_names(monkeypatch):
    Path("bundled").mkdir()
    monkeypatch.setattr(examples, "_folder", lambda: Path("bundled"))
    tables = "{top: {file: air-2m.csv}, deep: {file: soil.csv}}"
    Path("bundled/ground.yaml").write_text(f"# or file: other.csv\ntables: {tables}\nvalues: {{file: soil.csv}}\n")
    for name in ("air-2m.csv", "soil.csv"):
        Path("bundled", name).write_text(name)
    written = examples.write_example("ground", Path("mine"), force=False)
    assert [path.name for path in written] == ["ground.yaml", "air-2m.csv", "soil.csv"]
    assert Path("mine/air-2m.csv").read_text() == "air-2m.csv"
