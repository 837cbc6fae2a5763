import io
import re
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest
import xlwt
from tabled import JANUARY, UNPLACED, experiment_of, listed, readings_of, tabled

from spdebridge_cli import InputError, load

HEADER = ["time", "a", "b"]
HOURS = {"modes": 4, "start": -1, "horizon": 1500, "dt": 0.25, "unit": "hour"}


def workbook(epoch=None, **sheets):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book)


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


# In these three, a cell may be a pair of a number and its format. `merged` is a cell that also covers the one below.
def xlsx(rows, from_1904=False, hidden=None, merged=None):
    book = openpyxl.Workbook()
    book.epoch = datetime(1904, 1, 1) if from_1904 else book.epoch
    for i, row in enumerate(rows, 1):
        for j, cell in enumerate(row, 1):
            value, style = cell if isinstance(cell, tuple) else (cell, "General")
            book.active.cell(i, j, value).number_format = style
        book.active.row_dimensions[i].hidden = i - 1 == hidden
    if merged:
        book.active.merge_cells(None, merged[0] + 1, merged[1] + 1, merged[0] + 2, merged[1] + 1)
    return saved(book)


def xls(rows, from_1904=False, hidden=None, merged=None):
    book = xlwt.Workbook()
    book.dates_1904, sheet = from_1904, book.add_sheet("data", cell_overwrite_ok=True)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            value, style = cell if isinstance(cell, tuple) else (cell, "General")
            if str(value).startswith("#"):
                sheet.row(i).set_cell_error(j, value.replace("#N/A", "#N/A!"))
            else:
                sheet.write(i, j, value, xlwt.easyxf(num_format_str=style))
        sheet.row(i).hidden = i == hidden
    if merged:
        sheet.merge(merged[0], merged[0] + 1, merged[1], merged[1])
    return saved(book)


def ods(rows, from_1904=False, hidden=None, merged=None):
    epoch = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 30)

    def cell_of(cell, place):
        span = 't:number-rows-spanned="2"' * (place == merged)
        if cell is None:
            return "<t:table-cell/>"
        if isinstance(cell, str):
            note = "<o:annotation><x:p>checked</x:p></o:annotation>"
            return f'<t:table-cell o:value-type="string">{note}<x:p>{cell}</x:p></t:table-cell>'
        kind, name, value = "float", "value", cell
        if isinstance(cell, tuple) and "y" in cell[1]:
            kind, name, value = "date", "date-value", (epoch + timedelta(cell[0])).isoformat()
        elif isinstance(cell, tuple):
            minutes = round(abs(cell[0]) * 1440)
            kind, name, value = "time", "time-value", f"{'-' * (cell[0] < 0)}PT{minutes // 60}H{minutes % 60}M00S"
        return f'<t:table-cell {span} o:value-type="{kind}" o:{name}="{value}"><x:p>shown</x:p></t:table-cell>'

    rest = '<t:table-cell t:number-columns-repeated="16000"/></t:table-row>'
    body = ""
    for i, row in enumerate(rows):
        body += f'<t:table-row t:visibility="{"filter" if i == hidden else "visible"}">'
        body += "".join(cell_of(cell, (i, j)) for j, cell in enumerate(row)) + rest
    body += f'<t:table-row t:number-rows-repeated="1048000">{rest}'
    spaces = (f'xmlns:{key}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for key, name in ODS_NAMES.items())
    content = f'<t:null-date t:date-value="{epoch.date()}"/><t:table t:name="data">{body}</t:table>'
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("content.xml", f"<o:document-content {' '.join(spaces)}>{content}</o:document-content>")
    return file.getvalue()


ODS_NAMES = {"o": "office", "t": "table", "x": "text"}
each_format = pytest.mark.parametrize("write", [xlsx, xls, ods])


def edited(raw, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(file, "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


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
    assert readings_of(with_results(raw, 4)).values.tolist() == [[2, 3], [4, 5]]


def with_results(raw, *results):
    """The formulas of the last sheet get these, in order. Each formula must be different."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    sheet = archive.read(max(name for name in archive.namelist() if "worksheets/" in name)).decode()
    for cell, result in zip(re.finditer("(><f>[^<]*</f>).*?</c>", sheet), results, strict=True):
        kind = ' t="str"' * (result == "")
        raw = raw if result is None else edited(raw, cell[0].encode(), f"{kind}{cell[1]}<v>{result}</v></c>".encode())
    return raw


FORMULAS = [HEADER, [1, 2, "=B2-2"], [2, 3, "=B3-2"]]


@pytest.mark.parametrize(("results", "line"), [((0, 0), 2), ((7, None), 3)])
def test_formulas_that_were_not_calculated_are_refused(results, line):
    with pytest.raises(InputError, match=f"data.csv:{line}: column 'b': '=B.-2' .* recalculate and save"):
        load(tabled(with_results(workbook(data=FORMULAS), *results)))


def test_a_result_of_zero_is_in_doubt_only_if_the_workbook_asks_to_be_calculated():
    raw = with_results(workbook(data=FORMULAS), 0, 1)
    [warning] = experiment_of(raw).warnings()
    assert "line 2 has a formula whose result, 0, may never have been calculated" in warning
    experiment = experiment_of(edited(with_results(workbook(data=FORMULAS), 0, ""), b'fullCalcOnLoad="1"', b""))
    assert (experiment.spec.observation.values, experiment.warnings()) == (((2, 0), (3, None)), [])


def test_a_sheet_of_formulas_is_not_passed_over():
    raw = with_results(workbook(raw=[HEADER, [1, 2, 3]], calibrated=[HEADER, ["=1", "=2", "=3"]]), 1, 0.2, 0.3)
    with pytest.raises(InputError, match="numbers on the sheets raw, calibrated"):
        load(tabled(raw))
    assert readings_of(raw, {"sheet": "calibrated"}).values.tolist() == [[0.2, 0.3]]


@each_format
@pytest.mark.parametrize(("from_1904", "day"), [(False, 45293), (True, 43831)])
def test_dates_and_day_numbers_count_from_the_workbooks_epoch(write, from_1904, day):
    for cell, keys in (((day + 0.25, "yyyy-mm-dd hh:mm"), {}), (day + 0.25, {"dates": "excel"})):
        readings = readings_of(write([["Rod"], HEADER, [cell, 0.125, None]], from_1904), keys, **JANUARY)
        assert (readings.steps.tolist(), listed(readings.values)) == ([5], [[0.125, None]])


@each_format
@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("style", ["h:mm", "[h]:mm:ss"])
def test_a_time_may_reach_midnight_pass_it_or_be_negative(write, from_1904, style):
    rows = [[(hours / 24, style), 1, 2] for hours in (-0.25, 6, 24, 1440.5)]
    assert experiment_of(write([HEADER, *rows], from_1904), grid=HOURS).spec.observation.times == (-0.25, 6, 24, 1440.5)
    raw = write([["day", *HEADER], ["2024-01-02", *rows[2]]], from_1904)
    assert readings_of(raw, {"time": ["day", "time"]}, **JANUARY).steps.tolist() == [8]


@each_format
def test_hidden_rows_and_merged_cells_are_pointed_out(write):
    rows = [["Rod"], [], HEADER, [1, 2, 3], [2, None, 5]]
    assert not experiment_of(write(rows, hidden=0, merged=(0, 0))).warnings()
    experiment = experiment_of(write(rows, hidden=4, merged=(3, 1)))
    assert experiment.spec.observation.values == ((2, 3), (None, 5))
    merged, hidden = sorted(experiment.warnings())
    assert "line 4 has a merged cell" in merged
    assert "line 5 is hidden or filtered out, but is read" in hidden


@each_format
def test_an_error_in_a_cell_is_no_gap(write):
    with pytest.raises(InputError, match=r"data.csv:3: column 'a': '#DIV/0!' is not a finite number"):
        load(tabled(write([HEADER, [1, 2, 3], [2, "#DIV/0!", 5]])))


def ods_as_excel_saves_it(rows):
    """An error is the number 0, and only its text tells."""
    raw = ods(rows)
    for error in {cell for row in rows for cell in row if str(cell).startswith(("#", "Err"))}:
        note = f"<o:annotation><x:p>checked</x:p></o:annotation><x:p>{error}"
        raw = edited(raw, f'"string">{note}'.encode(), f'"float" o:value="0" t:formula="of:=A1">{note}'.encode())
    return raw


@pytest.mark.parametrize(
    ("write", "error"),
    [
        *((write, error) for write in (xlsx, xls, ods_as_excel_saves_it) for error in ("#DIV/0!", "#NAME?", "#REF!")),
        *((ods_as_excel_saves_it, error) for error in ("#WERT!", "#¡VALOR!", "#ЗНАЧ!", "Err:502")),
    ],
)
def test_errors_are_refused_wherever_they_stand_unless_they_are_listed_as_gaps(write, error):
    raw = write([HEADER, [1, 2, "#N/A"], [2, error, 5]])
    assert listed(readings_of(raw, {"missing": error}).values) == [[2, None], [None, 5]]
    for rows in ([HEADER, [1, 2, 3], [2, error, 5]], [HEADER, [1, 2, 3], [error, 4, 5]]):
        with pytest.raises(InputError, match=f"data.csv:3: .*{re.escape(error)}"):
            load(tabled(write(rows)))
    with pytest.raises(InputError, match="is a spreadsheet's error"):  # a column of them is no column of remarks
        load(tabled(write([["time", 0.3, 0.7], [1, 2, error], [2, 3, error]]), {"header": True}, **UNPLACED))


def test_a_number_in_a_narrow_ods_column_is_no_error():
    assert readings_of(edited(ods([HEADER, [1, 2, 3]]), b"shown", b"###")).values.tolist() == [[2, 3]]


@pytest.mark.parametrize(
    ("written", "heading"),
    [("a <x:s/>b", "a  b"), ('a<x:span><x:s x:c="3"/></x:span>b', "a   b"), ("a<x:tab/>b", "a\tb")],
)
def test_an_ods_heading_keeps_its_white_space(written, heading):
    raw = ods([["time", written, "c"], [1, 2, 3]])
    for name in (heading, "a b"):
        assert readings_of(raw, {"columns": [name, "c"]}).headings == (heading, "c")


def test_an_xls_formula_without_a_result_is_pointed_out():
    [warning] = experiment_of(xls([HEADER, [1, 2, xlwt.Formula("B2*2")]])).warnings()
    assert "line 2 has a formula or a text that is empty" in warning


def test_an_ods_repeats_equal_cells():
    raw = edited(ods([HEADER, [1, 2]]), b'o:value="2"', b'o:value="2" t:number-columns-repeated="2"')
    assert readings_of(raw).values.tolist() == [[2, 2]]


def test_a_stray_cell_far_away_is_refused_before_it_fills_the_memory():
    book = openpyxl.Workbook()
    book.active["XFD5000"] = 1
    with pytest.raises(InputError, match="larger than the limit of 20,000,000 cells"):
        load(tabled(saved(book)))


def test_a_wrongly_stated_size_loses_no_rows():
    raw = edited(workbook(data=[["time", "a", "b"], [1, 2, 3], [2, 4, 5]]), b"A1:C3", b"A1:C2")
    assert readings_of(raw).values.tolist() == [[2, 3], [4, 5]]


def test_workbooks_that_cannot_be_read():
    raw = workbook(data=[["time", "a", "b"], [1, 2, 3], [2, "#DIV/0!", 5]])
    cases = (raw, "'#DIV/0!' is not a finite number"), (raw[:500], "damaged"), (b"\xd0\xcf\x11\xe0", "save it as .xlsx")
    for content, message in cases:
        with pytest.raises(InputError, match=message):
            load(tabled(content))
