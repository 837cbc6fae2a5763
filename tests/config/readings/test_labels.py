"""Labels are text, whatever they look like and whichever kind of table holds them."""

import pandas as pd
import pytest
from support import built
from tabled import UNPLACED, checked, tabled

from spdebridge_cli import InputError
from spdebridge_cli.discretisation.cautions import cautions_of

KEYS = UNPLACED | {"observation__noise_sd": None, "observation__likelihood": "normal(u + b, 0.1)"}


def as_csv(frame):
    frame.to_csv("data.csv", index=False)
    return "data.csv"


def as_workbook(frame):
    frame.to_excel("data.xlsx", index=False)
    return "data.xlsx"


def as_netcdf(frame):
    frame.to_xarray().drop_vars("index").set_coords(["time", "x"]).to_netcdf("data.nc")
    return "data.nc"


each_kind = pytest.mark.parametrize("write", [as_csv, as_workbook, as_netcdf, lambda frame: frame])


def labelled(write, labels, by="plot", x=0.5, **keys):
    """Return the labels of the unknowns, and all warnings."""
    frame = pd.DataFrame({"time": range(1, len(labels) + 1), "x": x, "plot": labels, "value": 1.5})
    keys |= {"file": write(frame), "value": "value", "x": "x"}
    experiment = checked(tabled(None, keys, **KEYS, spde__parameters={"b": {"prior": "normal(0, 1)", "by": by}}))
    discrete = built(experiment.spec)
    return discrete.prior.groups[0].labels, experiment.warnings(cautions_of(discrete))


@each_kind
@pytest.mark.parametrize("labels", [("1.1", "1.10", "1.2"), ("01", "1", "2"), ("1e3", "1000", "2000")])
def test_labels_that_are_equal_as_numbers_stay_apart(write, labels):
    found, [warning] = labelled(write, labels[::-1])
    assert found == labels
    assert f"{labels[0]!r} and {labels[1]!r} count as two labels" in warning


@pytest.mark.parametrize("write", [as_csv, as_netcdf, lambda frame: frame])
def test_long_numbers_keep_their_digits(write):
    assert labelled(write, [2**60, 2**60 + 1]) == ((str(2**60), str(2**60 + 1)), [])


def test_a_whole_number_is_one_label_with_and_without_its_point():
    found, [warning] = labelled(as_csv, ["1", "2", "1.0"])
    assert found == ("1", "2")
    assert "1 and 1.0 in plot count as one label" in warning


def test_a_position_is_one_label_however_it_is_spelled():
    assert labelled(as_csv, ["a", "b", "c"], by="x", x=["0.5", "0.50", "0.7"]) == (("0.5", "0.7"), [])


@each_kind
@pytest.mark.parametrize("word", ["None", "NA"])
def test_a_word_for_a_gap_is_a_label_unless_it_is_listed(write, word):
    found, [warning] = labelled(write, ["Low", word])
    assert found == ("Low", word)
    assert f"{word!r} in plot counts as a label" in warning
    assert labelled(write, ["Low", word], missing=[]) == (found, [])
    with pytest.raises(InputError, match="the label is missing"):
        labelled(write, ["Low", word], missing=word)


@each_kind
@pytest.mark.parametrize("cell", [None, "#REF!"])
def test_an_empty_cell_or_an_error_is_no_label(write, cell):
    with pytest.raises(InputError, match="the label is missing"):
        labelled(write, ["Low", cell])
