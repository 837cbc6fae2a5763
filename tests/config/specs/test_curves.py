from support import changed

from spdebridge_cli import load


def test_rows_are_sorted_and_gaps_dropped():
    air = load(changed(spde__tables={"air": {"time": [2, 0, 1], "value": [5, 3, None]}})).spec.spde.tables["air"]
    assert (air.variable, air.knots.tolist(), air.values.tolist()) == ("t", [0, 2], [3, 5])
