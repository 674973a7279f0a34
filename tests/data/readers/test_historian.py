"""Historians' layouts, joined files, and the formats beyond text and xlsx."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")

ROWS = np.arange(40)
VALVE, LEVEL = (ROWS // 7 % 2) * 10.0, 20 + ROWS / 4
TIMES = pd.date_range("2024-03-15 23:45", periods=40, freq="min")


@pytest.fixture
def write(tmp_path):
    def to_file(text, name="export.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return to_file


def assert_is_the_record(data, dt=60):
    assert data.dt == dt
    np.testing.assert_allclose(np.hstack([data.u, data.y]), np.column_stack([VALVE, LEVEL]))


@pytest.mark.parametrize(
    ("good", "bad"), [("G", "B"), ("Good", "Bad Input"), ("192", "24"), ("0", "1"), ("", "Uncertain")]
)
def test_a_quality_column_marks_its_own_tag(write, good, bad):
    lines = [
        f"{t},{u},{bad if k == 7 else good},{y},{bad if k == 3 else good}"
        for k, t, u, y in zip(ROWS, TIMES, VALVE, LEVEL, strict=True)
    ]
    path = write("\n".join(["Time,valve,Quality,level,Quality", *lines]))
    with pytest.warns(idc.IdcontrolWarning, match=r"marks 'valve' .* in line 9.*'level' \(1 row\)"):
        data = idc.read_data(path, "valve", "level", "Time")
    assert np.flatnonzero(np.isnan(data.y)).tolist() == [3] and data.u[6:9, 0].tolist() == [0, 0, 10]
    assert_is_the_record(idc.read_data(path, "valve", "level", "Time", quality=False))


def test_a_signal_called_quality_marks_nothing():
    frame = pd.DataFrame({"valve": VALVE, "level": LEVEL, "product quality": np.sin(ROWS)})
    assert_is_the_record(idc.read_data(frame, "valve", "level", dt=60))


@pytest.mark.parametrize("by_tag", [True, False])
@pytest.mark.parametrize("time", ["Timestamp", None])
def test_the_long_form(write, by_tag, time):
    tags = {"FIC.OP": VALVE, "LI.PV": LEVEL, "other": -LEVEL}
    rows = [(tag, t, value) for tag, values in tags.items() for t, value in zip(TIMES, values, strict=True)]
    rows = rows if by_tag else sorted(rows, key=lambda row: row[1])
    path = write("Tag,Timestamp,Value,Quality\n" + "".join(f"{tag},{t},{value},Good\n" for tag, t, value in rows))
    data = idc.read_data(path, "fic.op", "LI.PV", time)
    assert_is_the_record(data)
    assert (data.input_names, data.time_unit) == (("FIC.OP",), "s")
    assert idc.inspect(path).table["role"].tolist() == ["input", "counter", "counter"]
    with pytest.raises(idc.DataError, match=r"Did you mean 'LI\.PV'"):
        idc.read_data(path, "FIC.OP", "LI.P", time)


def test_an_input_logged_on_change_is_held_and_a_slow_output_is_missing_between_reports(write):
    changes = np.flatnonzero(np.diff(VALVE, prepend=-1))
    rows = [("valve", TIMES[k] + pd.Timedelta(seconds=2), VALVE[k]) for k in changes]
    rows += [("level", TIMES[k], LEVEL[k]) for k in ROWS] + [("assay", TIMES[k], k) for k in ROWS[::5]]
    data = idc.read_data(
        write("tag,time,value\n" + "".join("{},{},{}\n".format(*row) for row in rows)), "valve", ["level", "assay"]
    )
    assert_is_the_record(data.part([0], [0]))
    np.testing.assert_array_equal(data.y[:, 1], np.where(ROWS % 5, np.nan, ROWS))


@pytest.mark.parametrize("time", ["Time", 0, None])
def test_a_time_column_for_each_tag(write, time):
    changes = np.flatnonzero(np.diff(VALVE, prepend=-1))
    left = [f"{TIMES[k]},{VALVE[k]}" for k in changes] + [","] * (len(ROWS) - len(changes))
    lines = [f"{start},{t},{y}" for start, t, y in zip(left, TIMES, LEVEL, strict=True)]
    assert_is_the_record(idc.read_data(write("\n".join(["Time,valve,Time,level", *lines])), "valve", "level", time))


def test_files_are_joined_on_time_across_zones_and_ranges(write):
    early = pd.date_range(TIMES[0] - pd.Timedelta(minutes=5), periods=45, freq="min", tz="UTC")
    inputs = pd.DataFrame({"stamp": early.tz_convert("Asia/Tokyo"), "valve": np.append(np.ones(5), VALVE)})
    outputs = pd.DataFrame({"Time": TIMES.tz_localize("UTC"), "level": LEVEL})
    parts = [inputs, outputs[25:], outputs[:28]]
    paths = [write(part.to_csv(index=False), f"{number}.csv") for number, part in enumerate(parts)]
    assert_is_the_record(idc.read_data(paths, "valve", "level"))
    with pytest.raises(idc.ArgumentError, match="must name its columns"):
        idc.read_data(paths, 1, "level")
    with pytest.raises(idc.DataError, match="other times"):
        idc.read_data([inputs.assign(stamp=early + pd.Timedelta(days=9)), outputs], "valve", "level")


@pytest.mark.parametrize(
    ("opening", "row", "closing"),
    [
        ("[", "{} {} {};\n", "];"),
        ("data = [\n", "  {}, {}, {};\n", "];"),
        ("", "{}\t{}\t{};\n", ""),
        ("[", "[{}, {}, {}],\n", "]"),
    ],
)
def test_rows_of_a_printed_matrix(write, opening, row, closing):
    text = opening + "".join(row.format(*cells) for cells in zip(60 * ROWS, VALVE, LEVEL, strict=True)) + closing
    assert_is_the_record(idc.read_data(write(text), 1, 2, 0))


@pytest.mark.parametrize(
    ("start", "layout"),
    [("2023-12-31 01:00", " %m/%d  "), ("2024-02-28 01:00", "%d.%m. "), ("2023-03-25 01:00", "%b %d ")],
)
def test_dates_without_a_year_and_with_hour_24(write, start, layout):
    before = pd.date_range(start, periods=40, freq="h") - pd.Timedelta(hours=1)
    lines = [f"{t.strftime(layout)}{t.hour + 1:02}:00:00,{u},{y}" for t, u, y in zip(before, VALVE, LEVEL, strict=True)]
    assert_is_the_record(idc.read_data(write("\n".join(["Date/Time,u,y", *lines])), "u", "y", 0), 3600)


def test_negatives_in_brackets_or_with_the_sign_last(write):
    assert idc.read_data(write('u,y\n1,(4.9)\n(2),"(1,200.5)"\n3,7.25-\n'), "u", "y", dt=1).y[:, 0].tolist() == [
        -4.9,
        -1200.5,
        -7.25,
    ]


def test_two_rows_with_one_time_keep_a_step_at_the_start(write):
    data = idc.read_data(write("t,u,y\n0,0,21\n0,50,21\n2,50,22\n4,50,23\n6,50,24\n"), "u", "y", "t")
    assert (data.dt, data.u[:, 0].tolist(), data.y[:, 0].tolist()) == (2, [0, 50, 50, 50, 50], [21, 21, 22, 23, 24])


def test_ods_and_xls(tmp_path):
    pytest.importorskip("odf")
    frame = pd.DataFrame({"time": TIMES, "valve": VALVE, "level": LEVEL})
    frame.to_excel(tmp_path / "record.ods", index=False)
    book = (xlwt := pytest.importorskip("xlwt")).Workbook()
    sheet, as_date = book.add_sheet("test"), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss")
    for row, cells in enumerate([frame.columns, *frame.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[as_date] * (row > 0 and column == 0))
    book.save(tmp_path / "record.xls")
    for name in ("record.ods", "record.xls"):
        assert_is_the_record(idc.read_data(tmp_path / name, "valve", "level", "time"))


def test_a_stored_sample_time_in_both_matlab_formats(tmp_path):
    fields = {"InputData": VALVE[:, None], "OutputData": LEVEL[:, None], "Ts": np.array([[0.05]])}
    scipy.io.savemat(tmp_path / "old.mat", {"z": fields})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, value in fields.items():
            file[f"z/{name}"] = value.T
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")
    for name in ("old.mat", "new.mat"):
        assert_is_the_record(idc.read_data(tmp_path / name, "z.InputData", "z.OutputData"), 0.05)
        assert_is_the_record(idc.read_data(tmp_path / name, "z.InputData", "z.OutputData", dt=3), 3)


@pytest.mark.parametrize(
    ("name", "unit"), [("Time (min)", "min"), ("t_s", "s"), ("hours", "h"), ("Time", None), ("samples", None)]
)
def test_the_unit_of_a_time_column(name, unit):
    assert idc.read_data(pd.DataFrame({name: ROWS, "y": LEVEL}), None, "y", name).time_unit == unit
