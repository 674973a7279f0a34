"""Files as spreadsheets, historians and capture programs save them."""

import itertools
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

import idcontrol as idc

TIME, U = np.arange(300) * 0.002, np.repeat([0.0, 1, 0, 2, 1, 0], 50)
Y = lfilter([0, 0.1], [1, -0.9], U) + 0.01 * np.random.default_rng(0).normal(size=300)
BAD = np.isin(np.arange(300), [50, 51, 52])


def workbook(path, rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


def test_matlab_signals_in_rows_and_a_capture(tmp_path):
    savemat(tmp_path / "rows.mat", {"log": np.array([TIME, U, Y])})
    np.testing.assert_array_equal(idc.read_data(tmp_path / "rows.mat", "log[1]", "log[2]", "log[0]").y[:, 0], Y)
    signals = np.array([[("drive", U), ("speed", Y)]], dtype=[("Name", "O"), ("Data", "O")])
    savemat(tmp_path / "capture.mat", {"run": {"Y": signals, "X": {"Data": TIME}}})
    assert idc.inspect(tmp_path / "capture.mat").commands[0].endswith("drive --outputs speed --time run.X.Data")
    assert idc.read_data(tmp_path / "capture.mat", None, "run.Y[1].Data", dt=1).output_names == ("run.Y[1].Data",)


@pytest.mark.parametrize("text", [b"MATLAB 7.0", b"MATLAB 5.0", b"Written by a library"])
def test_the_matlab_version_is_in_two_bytes(tmp_path, text):
    with h5py.File(tmp_path / "a", "w", userblock_size=512) as file:
        file["y"] = Y[None]
    with (tmp_path / "a").open("r+b") as file:
        file.write(text.ljust(124) + b"\x00\x02IM")
    np.testing.assert_array_equal(idc.read_data(tmp_path / "a", outputs="y", dt=1).y[:, 0], Y)


@pytest.mark.parametrize(("start", "style"), [(0, "[h]:mm:ss"), (22 / 24, "h:mm:ss"), (23 / 24, "[h]:mm")])
def test_a_time_cell_that_passes_midnight(tmp_path, start, style):
    book = openpyxl.Workbook()
    for k in range(300):
        book.active.append([start + k / 1440, Y[k]])
        book.active.cell(k + 1, 1).number_format = style
    book.save(tmp_path / "a.xlsx")
    data = idc.read_data(tmp_path / "a.xlsx", None, 1, 0)
    assert (len(data), data.dt) == (300, 60)


@pytest.mark.parametrize("spell", [str, lambda time: str(time.to_pytimedelta())])
@pytest.mark.parametrize("first", [0, -30])
def test_durations_as_pandas_and_python_write_them(tmp_path, spell, first):
    times = pd.to_timedelta(10 * np.arange(first, first + 300), "min")
    pd.DataFrame({"time": list(map(spell, times)), "y": Y}).to_csv(tmp_path / "a.csv", index=False)
    data = idc.read_data(tmp_path / "a.csv", None, "y", "time")
    assert (len(data), data.dt) == (300, 600)


def wall_clock(start, rows, step):
    return pd.date_range(start, periods=rows, freq=step, tz="UTC").tz_convert("Europe/Berlin").tz_localize(None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("start", "rows", "seconds"),
    [
        ("26 23:30", 21600, 0.5),
        ("26 20:00", 270, 60),
        ("26 20:00", 330, 60),
        ("27 01:20", 90, 60),
        ("26 12:00", 30, 3600),
    ],
)
def test_the_repeated_hour_at_any_rate_and_at_the_ends(start, rows, seconds):
    time = wall_clock(f"2024-10-{start}", rows, pd.Timedelta(seconds=seconds))
    frame = pd.DataFrame({"time": time, "y": np.random.default_rng(0).normal(size=rows)})
    data = idc.read_data(frame, None, "y", "time", timezone="Europe/Berlin")
    assert data.dt == seconds and np.array_equal(data.y[:, 0], frame["y"])


@pytest.mark.parametrize("row", [290, 310])
def test_a_rare_tag_in_the_repeated_hour_is_placed_by_its_neighbours_or_said_to_be_unsure(row):
    y = pd.DataFrame({"time": wall_clock("2024-10-26 20:00", 600, "1min"), "tag": "y", "value": np.tile(Y, 2)})
    both = pd.concat([y, y.iloc[[0, row, 599]].assign(tag="u", value=[0, 1, 1])])
    data = idc.read_data(both.sort_index(kind="stable"), "u", "y", "time", timezone="Europe/Berlin")
    assert data.u.argmax() == row
    with pytest.warns(idc.IdcontrolWarning, match="nothing shows which"):
        idc.read_data(both, "u", "y", "time", timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("StatusCode", "Good", "BadSensorFailure"),
        ("Status", 0, 0x808C0000),
        ("Status", 0, 0x808C0000 - 2**32),
        ("Status", "0x00000000", "0x40900000"),
        ("Quality", 0x400C0, 0x40000),
    ],
)
def test_status_codes(name, good, bad):
    with pytest.warns(idc.IdcontrolWarning):
        data = idc.read_data(pd.DataFrame({"y": Y, name: np.where(BAD, bad, good)}), outputs="y", dt=1)
    np.testing.assert_array_equal(np.isnan(data.y[:, 0]), BAD)


def test_tags_merged_over_their_time_value_and_quality(tmp_path):
    rows = [["valve", None, None, "level", None, None], ["Time", "Value", "Quality"] * 2]
    rows += [[k, U[k], "Good", k, Y[k], "Bad" if BAD[k] else "Good"] for k in range(300)]
    with pytest.warns(idc.IdcontrolWarning):
        data = idc.read_data(workbook(tmp_path / "a.xlsx", rows), "valve", "level")
    np.testing.assert_allclose(np.hstack([data.u, data.y]), np.c_[U, np.where(BAD, np.nan, Y)], rtol=1e-14)


@pytest.mark.parametrize("order", list(itertools.permutations(["tag", "time", "value", "quality"])), ids="-".join)
def test_a_long_form_in_any_order_with_states_as_words(tmp_path, order):
    rows = [
        {"tag": tag, "time": f"2024-03-04 10:{k:02}:00", "value": value, "quality": "Good"}
        for k in range(30)
        for tag, value in (("valve", ("Closed", "Open")[k // 5 % 2]), ("level", 1200.25 + 7 * k))
    ]
    pd.DataFrame(rows)[list(order)].to_csv(tmp_path / "a.csv", index=False)
    data = idc.read_data(tmp_path / "a.csv", "valve", "level", "time")
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), [[k // 5 % 2, 1200.25 + 7 * k] for k in range(30)])


def test_entities_that_are_logged_on_change(tmp_path):
    u = np.repeat(np.arange(16) % 2, np.random.default_rng(0).integers(40, 120, 16))
    y = (18 + lfilter([0, 0.1], [1, -0.98], u)).round(1)
    when = pd.date_range("2024-01-01", periods=len(u), freq="min").strftime("%Y-%m-%dT%H:%M:%S.000Z")
    rows = [f"heater,{('off', 'on')[u[k]]},{when[k]}" for k in np.flatnonzero(np.diff(u, prepend=9))]
    rows += [f"room,{y[k]},{when[k]}" for k in np.flatnonzero(np.diff(y, prepend=0))]
    (tmp_path / "a.csv").write_text("\n".join(["entity_id,state,last_changed", *rows]))
    with pytest.warns(idc.IdcontrolWarning, match="only when it changes"):
        data = idc.read_data(tmp_path / "a.csv", "heater", "room", "last_changed")
    assert len(data) > len(u) - 10
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), np.c_[u, y][: len(data)])


def test_comments_and_events_above_the_table(tmp_path):
    np.savetxt(tmp_path / "a", np.c_[TIME, U, Y, Y], "%.4f", header="% 1 time 0.002 s\n% 2 drive", comments="")
    assert idc.inspect(tmp_path / "a").commands[0].endswith("--inputs 1 --outputs 2,3 --time 0")
    np.savetxt(tmp_path / "a", np.c_[TIME, U, Y], "%.4f", header="time drive speed", comments="% ")
    assert idc.read_data(tmp_path / "a", "drive", "speed", "time").dt == 0.002
    np.savetxt(tmp_path / "a", np.c_[TIME, Y], "%.4f", header="duty: 0.1 1\nduty: 0.2 0", comments="")
    with pytest.warns(idc.IdcontrolWarning, match="lines 1, 2.*If 'duty' is a signal"):
        idc.read_data(tmp_path / "a", None, 1, 0)


def test_strict_xlsx(tmp_path):
    usual = zipfile.ZipFile(workbook(tmp_path / "a.xlsx", [["y"], [1.5], [2.5], [2.0]]))
    with usual, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in usual.namelist():
            text = usual.read(name).decode()
            for part in ("spreadsheetml/2006/main", "officeDocument/2006/relationships"):
                text = text.replace(
                    f"schemas.openxmlformats.org/{part}", f"purl.oclc.org/ooxml/{part.replace('/2006', '')}"
                )
            strict.writestr(name, text)
    assert idc.read_data(tmp_path / "strict.xlsx", outputs="y", dt=1).y.ravel().tolist() == [1.5, 2.5, 2]


@pytest.mark.parametrize("place", ["XFD20000", "XFD1", "A90000"])
def test_a_far_cell_is_left_out_and_named(tmp_path, place):
    path = workbook(tmp_path / "a.xlsx", [["u", "y"], *np.c_[U, Y].tolist()], **{place: "stray"})
    with pytest.warns(idc.IdcontrolWarning, match="far from the table.*'stray'"):
        assert len(idc.read_data(path, "u", "y", dt=1)) == 300


def test_repeated_cells_are_refused_before_they_are_expanded(tmp_path):
    row = '<table:table-cell table:number-columns-repeated="90" office:value-type="float" office:value="1"/>'
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr(
            "content.xml",
            f'<table:table><table:table-row table:number-rows-repeated="1000000">{row}</table:table-row></table:table>',
        )
    with pytest.raises(idc.LimitError, match="90,000,000"):
        idc.read_data(tmp_path / "a.ods", 0, 1)
