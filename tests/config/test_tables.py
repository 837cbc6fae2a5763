from pathlib import Path

import numpy as np
import pytest
from support import assert_same_arrays, changed, problem_of, sample

from spdebridge_cli import InputError, load

CLEAN = "time,left,right\n0.25,1.5,\n1,-0.125,2e-1\n"


def observed(text, encoding="utf-8"):
    Path("data.csv").write_bytes(text.encode(encoding))
    observation = load(changed(observation__values={"file": "data.csv"})).spec.observation
    return observation.times, observation.values


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("left", "Fühler °C"), "cp1252"),
        (CLEAN.replace("left", "датчик"), "cp1251"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        ('"","time","a","b"\n"1",0.25,1.5,NA\n"2",1,-0.125,0.2\n', "utf-8"),
        ("time,a,b,Remarks\n# time, in seconds\n0.25,1.5,,rain\n#0.5,1,1,\n1,-0.125,0.2,\n", "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        (CLEAN.replace("time,", " Time (s) , "), "utf-8"),
        ("Rod, time, and so on\n\n" + CLEAN.replace("\n", "\n,,\n\n"), "utf-8"),
        ("left,TIME,right,\n-0.125,1,0.2,\n1.5,0.25,NA,\n", "utf-8"),
        ('"time","a, b","c"\n"0,25","1,5",NaN\n1,"−0,125","0,2"\n', "utf-8"),
    ],
)
def test_tables_as_people_save_them(text, encoding):
    assert observed(text, encoding) == ((0.25, 1), ((1.5, None), (-0.125, 0.2)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a,b\n1,2,3\n", "no header with a column named 'time'"),
        ("time,a,b\n", "no data"),
        ("\n", "is empty"),
        ("time,a,b\n0.5,1,2\n#DIV/0!,3,4\n", "data.csv:3: column 'time'"),
        ("time,sensor,value\n0.5,1,2\n1,2,4\n", "a column of its own"),
        ("time,a\n1,2\n", "one for each of the 2 components"),
        ("time,a,b\n0,5,1,2\n", "data.csv:2: 4 cells under 3 headings"),
        ("time,a,b\n1,2\n", "data.csv:2: 2 cells"),
        ("time,a,b\n1,2,inf\n0.5,1,2\n", "data.csv:2: column 'b': 'inf' is not a finite number"),
        ("time,a,b\n,2,3\n", "data.csv:2: time is missing"),
        ("time,a,b\n1,2,3\n1,2,4\n", "time 1 is there twice"),
        ("time;a;b\n1;2,5;1.5\n", "one decimal mark"),
        ('time,a,b\n1,"1,250",3\n', "thousands separator"),
        ("time;a;b\n1;1.250;3\n", "thousands separator"),
    ],
)
def test_ambiguous_tables_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        observed(text)


def test_a_profile_is_interpolated_linearly():
    Path("profile.csv").write_text("U;X\n0;2\n0;0\n1,4;0,7\n")
    tent = problem_of(spde__initial="min(2 * x, 1.4 * (2 - x) / 1.3)").model.initial
    np.testing.assert_allclose(problem_of(spde__initial={"file": "profile.csv"}).model.initial, tent, atol=1e-12)


def test_a_profile_on_a_rectangle():
    Path("profile.csv").write_text("x,y,u\n0,0,0\n2,0,2\n0,1,3\n2,1,5\n")
    plate = {"spde__domain__length": [2, 1], "grid__modes": [3, 2], "grid__points": None}
    plane = problem_of(**plate, spde__initial="x + 3 * y").model.initial
    np.testing.assert_allclose(
        problem_of(**plate, spde__initial={"file": "profile.csv"}).model.initial, plane, atol=1e-12
    )


def test_a_profile_in_the_wrong_unit_is_refused():
    with pytest.raises(InputError, match="must span the domain"):
        sample("forward", spde__initial={"x": [0, 0.01, 0.02], "u": [0, 1, 0]})


def test_a_result_holds_its_data_and_runs_again_without_the_files(cli):
    Path("data.csv").write_text(CLEAN)
    Path("profile.csv").write_text("x,u\n0,0\n1,1\n2,0\n")
    first = sample("guide", seed=None, observation__values={"file": "data.csv"}, spde__initial={"file": "profile.csv"})
    np.testing.assert_array_equal(first["observed_data/y"], [[1.5, np.nan], [-0.125, 0.2]])
    Path("data.csv").unlink()
    Path("profile.csv").unlink()
    Path("again.yaml").write_text(first.attrs["config"])
    assert cli("guide", "again.yaml", "-o", "again.h5").code == 0
    assert_same_arrays(first.path, "again.h5")
