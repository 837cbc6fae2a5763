import io
import zipfile
from datetime import date, datetime, time

import pytest
from tabled import JANUARY, listed, readings_of, tabled

from spdebridge_cli import InputError, load

openpyxl = pytest.importorskip("openpyxl")


def workbook(epoch=None, **sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def edited(raw, old, new):
    saved = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(saved, "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return saved.getvalue()


@pytest.mark.parametrize("epoch", [None, datetime(1904, 1, 1)])
def test_a_sheet_with_dates(epoch):
    rows = [["Rod 3"], [], ["Time", "a", "b"], [date(2024, 1, 2), 0.125, "#N/A"], [datetime(2024, 1, 3, 6), None, "2"]]
    readings = readings_of(workbook(epoch, notes=[["calibrated"]], data=rows), **JANUARY)
    assert (readings.steps.tolist(), listed(readings.values)) == ([4, 9], [[0.125, None], [None, 2]])


def test_a_date_and_a_time_of_day_in_two_cells():
    raw = workbook(data=[["day", "at", "a", "b"], [date(2024, 1, 2), time(18), 1, 2]])
    assert readings_of(raw, {"time": ["day", "at"]}, **JANUARY).steps.tolist() == [7]


def test_one_of_several_sheets_must_be_chosen():
    raw = workbook(May=[["time", "a", "b"], [1, 2, 3]], June=[["time", "a", "b"], [1, 4, 5]])
    assert readings_of(raw, {"sheet": "june"}).values.tolist() == [[4, 5]]
    for keys, message in (({}, "sheets May, June; choose one with `sheet"), ({"sheet": "Jun"}, "did you mean 'June'")):
        with pytest.raises(InputError, match=message):
            load(tabled(raw, keys))


def test_formulas_give_their_results_and_never_pass_for_gaps():
    raw = workbook(data=[["time", "a", "b"], [1, 2, 3], [2, "=B2*2", 5]])
    with pytest.raises(InputError, match=r"data.csv:3: column 'a': .* save the workbook"):
        load(tabled(raw))
    sheet = zipfile.ZipFile(io.BytesIO(raw)).read("xl/worksheets/sheet2.xml")
    empty = sheet.partition(b"</f>")[2].partition(b"</c>")[0]
    assert readings_of(edited(raw, b"</f>" + empty, b"</f><v>4</v>")).values.tolist() == [[2, 3], [4, 5]]


def test_a_wrongly_stated_size_loses_no_rows():
    raw = edited(workbook(data=[["time", "a", "b"], [1, 2, 3], [2, 4, 5]]), b"A1:C3", b"A1:C2")
    assert readings_of(raw).values.tolist() == [[2, 3], [4, 5]]


def test_workbooks_that_cannot_be_read():
    raw = workbook(data=[["time", "a", "b"], [1, 2, 3], [2, "#DIV/0!", 5]])
    cases = (raw, "'#DIV/0!' is not a finite number"), (raw[:500], "damaged"), (b"\xd0\xcf\x11\xe0", "save it as .xlsx")
    for content, message in cases:
        with pytest.raises(InputError, match=message):
            load(tabled(content))
