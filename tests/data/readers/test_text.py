"""One record, saved in the ways that loggers and spreadsheets save it, reads back exactly."""

import re

import numpy as np
import pytest

import idcontrol as idc
from idcontrol import _limits
from idcontrol.data.readers import grid

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(1)
U, Y = np.repeat(RNG.uniform(0, 100, 8), 5), RNG.normal(size=40)
ROWS = [f"{0.5 * k},{u!r},{y!r}" for k, (u, y) in enumerate(zip(U.tolist(), Y.tolist(), strict=True))]
HEAD, BODY = "Time,Valve,Temp °C\n", "\n".join(ROWS) + "\n"
CLEAN = HEAD + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def quoted(text, delimiter):
    return "\n".join(",".join(f'"{cell}"' for cell in line.split(delimiter)) for line in text.splitlines())


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        path = tmp_path / "record.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return idc.read_data(path, *(columns or ("valve", " TEMP °c", "Time")), **options)

    return read


def assert_is_the_record(data):
    assert data.dt == 0.5
    np.testing.assert_array_equal(data.u[:, 0], U)
    np.testing.assert_array_equal(data.y[:, 0], Y)


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    "cp1252": CLEAN.encode("cp1252"),
    **{f"ending {ending!r}": CLEAN.replace("\n", ending) for ending in ["\r\n", "\r", "\r\r\n", "\n\n", ",\n"]},
    **{f"delimiter {delimiter!r}": CLEAN.replace(",", delimiter) for delimiter in [";", "\t", "|", ", ", " ; "]},
    "decimal commas": GERMAN,
    "quoted": quoted(CLEAN, ","),
    "quoted decimal commas": quoted(GERMAN, ";"),
    "sep line": "sep=;\n" + GERMAN,
    "titles": "Step test, unit 4\n2024-03-01\nRate,2\n\n" + CLEAN,
    "padded titles": "Step test,,\n2024-03-01,,\nRate,2,Hz\n,,\n" + CLEAN,
    "units row": HEAD + "s,%,°C\n" + BODY,
    "rule": HEAD + "----,----,----\n" + BODY,
    "commented heading": "# Step test\n# " + CLEAN,
    "line break in a name": 'Time,Valve,"Temp\n°C"\n' + BODY,
    "trailing separators below the heading": HEAD + BODY.replace("\n", ",\n"),
    "empty rows": CLEAN.replace(ROWS[7], ",,\n\n" + ROWS[7]) + ",,\n\n\x1a",
    "repeated heading and comment": CLEAN.replace(ROWS[7], HEAD + "# paused\n" + ROWS[7]),
    "newest first": HEAD + "\n".join(ROWS[::-1]),
    "typeset minus": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_with_names(read, form):
    assert_is_the_record(read(FORMS[form]))


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        "Step test\n" + BODY,
        BODY.replace(",", "   "),
        BODY.replace(",", " ").replace(".", ","),
        "t,101,102\n" + BODY,
    ],
)
def test_forms_by_index(read, content):
    assert_is_the_record(read(content, "1", 2, 0))


def test_blanks_keep_units_and_numbers_with_their_names(read):
    data = read("# Time (s) Valve 1 (%) Temp\n" + BODY.replace(",", " "), "Valve 1", "temp", "time")
    assert_is_the_record(data)
    assert data.input_names == ("Valve 1 (%)",)


def test_names_and_not_units_label_columns_chosen_by_index(read):
    assert read("Plant A,,\n" + HEAD + "s,%,°C\n" + BODY, 1, 2, 0).output_names == ("Temp °C",)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-be"])
@pytest.mark.parametrize("names", [("débit m³/h", "Größe €"), ("T °C", "µS"), ("Flöde", "presión")])
def test_western_names_need_no_option(read, names, encoding):
    data = read((f"t;{';'.join(names)}\n" + BODY.replace(",", ";")).encode(encoding), 1, 2, 0)
    assert data.input_names + data.output_names == names


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Клапан"), ("cp932", "温度"), ("cp850", "Temp °C")])
def test_another_code_page_is_read_by_index_or_with_the_option_that_the_error_names(read, encoding, name):
    content = (f"t,u,{name}\n" + BODY).encode(encoding)
    assert_is_the_record(read(content, 1, 2, 0))
    assert_is_the_record(read(content, "u", name, 0, encoding=encoding))
    with pytest.raises(idc.DataError, match="encoding="):
        read(content, "u", name, 0)


def test_header_option(read):
    assert_is_the_record(read("1,2,3\n100,101,102\n" + BODY, "101", "102", "100", header=2))
    with pytest.warns(idc.IdcontrolWarning, match="header=1"):
        assert len(read("0,1,2\n" + BODY, 1, 2, dt=0.5)) == 41


def test_rows_are_the_same_across_blocks(read, monkeypatch):
    monkeypatch.setattr(grid, "_BLOCK_ROWS", 7)
    assert_is_the_record(read(FORMS["empty rows"]))


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "2,500", "0,125"], {}, [1.234, 2.5, 0.125]),
        (["1,234", "2,500", "999.5"], {}, [1234, 2500, 999.5]),
        (["1.234", "2.500,5", "3"], {}, [1234, 2500.5, 3]),
        (["1.234", "2.500", "3.000"], {}, [1.234, 2.5, 3]),
        (["1,234", "2,500", "3,000"], {"decimal": ","}, [1.234, 2.5, 3]),
        (["1,234", "2,500", "3,000"], {"decimal": "."}, [1234, 2500, 3000]),
        (["1 234,5", "+2", "1,5D+2"], {}, [1234.5, 2, 150]),
        (["On", "OFF", "true"], {}, [1, 0, 1]),
    ],
)
def test_spellings_of_numbers(read, cells, options, expected):
    content = "t;y\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells))
    assert read(content, None, "y", "t", **options).y[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("t;y\n0;1,234\n1;2,500\n", (None, 1, 0), "'1,234' in line 2.*decimal="),
        ("t;y\n0;998\n1;1.002\n", (None, 1, 0), "may mean 1.002 or 1002.*decimal="),
        ("t,u,y\n0,1,5,2,5\n1,1,5,2,7\n", (1, 2, 0), "3 cells.*have 5.*delimiter="),
        ("y\n1,5\n2,25\n3,5\n", (None, 0), "decimal="),
        (CLEAN, ("Valv", 2, 0), "inputs= names 'Valv'.*Did you mean 'Valve'"),
        (CLEAN, (1, 3, 0), "outputs= asks for column 3.*0 to 2"),
        (CLEAN, (1, "Valve", 0), "chosen twice"),
        (CLEAN, (1,), "outputs= is required"),
        ("s,T (C),T (K)\n" + BODY, (None, "T", 0), "fits columns 1 .* 2 "),
        (BODY, ("u", "y"), "no names"),
        ("t,y\n0,low\n1,high\n2,low\n", (None, "y", "t"), "'low'.*missing="),
        ("", (0, 1), "is empty"),
        (HEAD, (0, 1), "no rows of numbers"),
        (b"\x80\x04\x95", (0, 1), "pickle"),
    ],
)
def test_refusals_name_the_cause(read, content, columns, message):
    with pytest.raises(idc.IdcontrolError, match=message):
        read(content, *columns)


@pytest.mark.parametrize(
    "option",
    [
        {"dt": 0},
        {"decimal": ";"},
        {"delimiter": "ab"},
        {"encoding": "klingon"},
        {"timezone": "Mars/Olympus"},
        {"header": 0},
        {"dayfirst": "yes"},
        {"missing": [[1]]},
        {"max_gap": -1},
    ],
)
def test_bad_options_are_named(read, option):
    with pytest.raises(idc.ArgumentError, match=f"{next(iter(option))}="):
        read(CLEAN, **option)


def test_a_doubtful_mark_follows_the_other_columns(read):
    with pytest.warns(idc.IdcontrolWarning, match="'1.002' in line 3, read as 1002"):
        assert read("t;y\n0,5;998\n1;1.002\n", None, "y", "t").y[:, 0].tolist() == [998, 1002]


def test_a_single_column(read):
    assert read("y\n1,5\n2,25\n", None, "y", decimal=",").y[:, 0].tolist() == [1.5, 2.25]
    with pytest.warns(idc.IdcontrolWarning, match="missing in line 3"):
        np.testing.assert_array_equal(read('y\n1.5\n""\n2\n', None, "y").y[:, 0], [1.5, np.nan, 2])
    with pytest.warns(idc.IdcontrolWarning, match="empty line 3"):
        assert len(read("y\n1.5\n\n2\n", None, "y")) == 2


@pytest.mark.parametrize("damage", ["3.5,1", "3.5,1,2,3", '3.5,"1', "\x00\x93\x00"])
@pytest.mark.parametrize("time_base", [{"time": 0}, {"dt": 0.5}])
def test_a_corrupt_line_is_reported_and_shifts_nothing(read, damage, time_base):
    with pytest.warns(idc.IdcontrolWarning) as caught:
        data = read(CLEAN.replace(ROWS[7], damage), 1, 2, **time_base)
    assert "Corrupt line 9 " in str(caught[0].message)
    np.testing.assert_array_equal(data.y[:, 0], np.where(np.arange(40) == 7, np.nan, Y))
    np.testing.assert_array_equal(data.u[:, 0], U)


def test_two_stray_quotes_swallow_no_rows(read):
    assert_is_the_record(read(CLEAN.replace(ROWS[7], '"' + ROWS[7]).replace(ROWS[9], ROWS[9] + '"') + "End"))


@pytest.mark.parametrize("row", ["warming up,1,2", "0,1"])
def test_a_damaged_first_row_is_reported(read, row):
    with pytest.warns(idc.IdcontrolWarning, match="Skipped line 2,"):
        assert_is_the_record(read(f"{HEAD}{row}\n{BODY}"))


def test_a_footer_is_no_sample(read):
    with pytest.warns(idc.IdcontrolWarning, match="from line 42"):
        assert_is_the_record(read(CLEAN + "Mean,50,0.1\nEnd of export\n", 1, 2, dt=0.5))


def test_missing_values(read):
    content = "u;y\n;1,5\n2;Bad\nI/O Timeout;\n4;-999,9\n5;kaputt\n6;1x2\n7;2,5\n8;3\n9;inf\n"
    with pytest.warns(idc.IdcontrolWarning) as caught:
        data = read(content, "u", "y", dt=1, missing=[-999.9, "Kaputt"])
    assert data.u[:, 0].tolist() == [2, 2, 2, 4, 5, 6, 7, 8, 9]
    np.testing.assert_array_equal(data.y[:, 0], [1.5, *[np.nan] * 5, 2.5, 3, np.nan])
    assert {str(warning.message).partition(" Data.notes")[0] for warning in caught} <= set(data.notes)
    assert re.search("'1x2', in lines 7, 10.*'u' is missing in lines 2, 4;.* held", " ".join(data.notes))


@pytest.mark.parametrize("limit", ["FILE_BYTES", "SAMPLES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(_limits, limit, 30)
    with pytest.raises(idc.LimitError, match="limit of 30"):
        read(CLEAN)


def test_no_such_file(tmp_path):
    with pytest.raises(idc.DataError, match="no file"):
        idc.read_data(tmp_path, 0, 1)
