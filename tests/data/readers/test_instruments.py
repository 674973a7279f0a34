"""The exports of databases, instruments and simulators."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from nptdms import ChannelObject, TdmsWriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from scipy.io import savemat
from scipy.signal import lfilter

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("error")

U = np.repeat([20.0, 60, 20, 40, 60, 20], 20)
Y = (20 + lfilter([0, 0.05], [1, -0.9], U) + np.random.default_rng(0).normal(0, 0.05, 120)).round(2)
STAMPS = pd.date_range("2024-03-04 08:00", periods=120, freq="10s")


@pytest.fixture
def write(tmp_path):
    def write(*lines, name="export.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / name

    return write


def rows(layout):
    return [layout.format(k=k, t=t, u=u, y=y) for k, (t, u, y) in enumerate(zip(STAMPS, U, Y, strict=True))]


def assert_is_the_record(data, dt=10):
    assert data.dt == dt
    np.testing.assert_allclose(np.hstack([data.u, data.y]), np.c_[U, Y], rtol=1e-12)


def columns(path):
    return idc.inspect(path).table["column"].tolist()


def flux(keys, *series):
    """A block of InfluxDB's annotated CSV."""
    more, span = keys.count(",") + 1, "2024-03-04T07:00:00Z,2024-03-04T10:00:00Z"
    lines = [
        "#group,false,false,true,true,false,false" + ",true" * more,
        "#datatype,string,long" + ",dateTime:RFC3339" * 3 + ",double" + ",string" * more,
        "#default,_result,,,,," + "," * more,
        f",result,table,_start,_stop,_time,_value,{keys}",
    ]
    for table, (value, tags) in enumerate(series):
        lines += rows(f",,{table},{span},{{t:%Y-%m-%dT%H:%M:%SZ}},{value},{tags}")
    return [*lines, ""]


@pytest.mark.parametrize("time", ["_time", None])
@pytest.mark.parametrize(
    "lines",
    [
        flux("_field,_measurement", ("{u}", "power,oven"), ("{y}", "temp,oven")),
        flux("_field,_measurement", ("{u}", "power,oven"), ("{y}", "temp,oven"))[3:],
        flux("_field,_measurement,entity", ("{u}", "value,oven,power"), ("{y}", "value,oven,temp")),
        flux("_field,_measurement,host,site", ("{u}", "power,oven,a,b"))
        + flux("_field,_measurement", ("{y}", "temp,lab")),
    ],
    ids=["fields", "no annotations", "tags", "blocks of two widths"],
)
def test_influxdb(write, lines, time):
    assert_is_the_record(idc.read_data(write(*lines), "power", "temp", time))
    assert columns(write(*lines)) == ["power", "temp"]


def test_influxdb_with_a_column_for_each_field(write):
    lines = [line.replace("_value", "power") for line in flux("temp,_measurement", ("{u}", "{y},oven"))]
    assert_is_the_record(idc.read_data(write(*lines), "power", "temp", "_time"))
    assert columns(write(*lines))[-2:] == ["power", "temp"]


def test_series_that_share_a_tag_are_not_mixed(write):
    series = [("{u}", "power,a"), ("{y}", "temp,a"), ("{k}", "temp,b")]
    plain = [line for value, tags in series for line in rows(f"{{t}},{value},{tags}")]
    for lines in (flux("_field,host", *series), ["time,value,tag,host", *plain]):
        assert_is_the_record(idc.read_data(write(*lines), "power", "temp.a"))
        with pytest.raises(idc.DataError, match=r"Did you mean 'temp\.[ab]'"):
            idc.read_data(write(*lines), "power", "temp")


def test_a_remark_does_not_split_a_series(write):
    lines = rows("power,{t},{u},auto") + rows("temp,{t},{y},auto")[:70] + rows("temp,{t},{y},manual")[70:]
    path = write("Plant A,,,", "Tag,Time,Value,Mode", *lines)
    assert_is_the_record(idc.read_data(path, "power", "temp"))
    assert columns(path) == ["power", "temp"]


@pytest.mark.parametrize("layout", ["{t},{u:g}%,{y} °C", '{t},"{u} m³/h","{y} m3/h"', "{t},{u}V,{y}mA"])
def test_a_unit_in_each_cell(write, layout):
    path = write('"Time","power","temp"', *rows(layout))
    assert_is_the_record(idc.read_data(path, "power", "temp", "Time"))
    assert columns(path) == ["power", "temp"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["950 W", "1.25 kW", "1.5 kW", "0 W", "500 mW"], [950, 1250, 1500, 0, 0.5]),
        (["1.25 kW", "1.5 kW", "2 kW"], [1.25, 1.5, 2]),
        (["950", "990", "1.25 K"], [950, 990, 1250]),
        (["290 K", "291.5 K"], [290, 291.5]),
        (["500 ms", "600 ms", "2 s", "1.5 min"], [0.5, 0.6, 2, 90]),
        (["1,5 bar", "900 mbar", "-0,25 bar"], [1.5, 0.9, -0.25]),
    ],
)
def test_units_that_change_with_the_value(write, cells, expected):
    path = write("t;y", *(f"{k};{cell}" for k, cell in enumerate(cells)))
    np.testing.assert_allclose(idc.read_data(path, None, "y", "t").y[:, 0], expected)


@pytest.mark.parametrize("cells", [["1.5 V", "2 V", "3 A", "4 V"], ["1.5", "2", "3 m", "4"]])
def test_a_cell_in_a_foreign_unit_is_no_number(write, cells):
    with pytest.warns(idc.IdcontrolWarning, match="no number, such as '3 [Am]'"):
        data = idc.read_data(write("t,y", *(f"{k},{cell}" for k, cell in enumerate(cells))), None, "y", "t")
    np.testing.assert_array_equal(data.y[:, 0], [1.5, 2, np.nan, 4])


def test_files_in_two_units_are_not_joined(write):
    paths = [write("t,y", "0,900 W", "1,950 W", name="a"), write("t,y", "2,1.1 kW", "3,1.2 kW", name="b")]
    with pytest.raises(idc.DataError, match="in W in one table and in kW"):
        idc.read_data(paths, None, "y", "t")


def test_whole_days_are_a_duration(write):
    assert idc.read_data(write("t,y", "0 days,1", "1 days,3", "2 days,2"), None, "y", "t").dt == 86400


def test_names_that_look_like_numbers_with_units(write):
    assert_is_the_record(idc.read_data(write("10FIC,5V", *rows("{u},{y}")), "10FIC", "5V", dt=10))


def lvm_segment(names, lines, steps=("0.020000", "0.020000"), between="\t"):
    settings = {"Samples": [str(len(lines))] * 2, "Date": ["2024/03/04"] * 2, "Time": ["11:02:03.1970510124996275"] * 2}
    settings |= {"Y_Unit_Label": ["Volts", "rpm"], "X_Dimension": ["Time"] * 2, "X0": ["0.0E+0"] * 2, "Delta_X": steps}
    title = [f"{key}\t{between.join(values)}\t" for key, values in settings.items()]
    return ["\t", "Channels\t2\t\t", *title, "***End_of_Header***\t\t\t", f"{names}\tComment", *lines]


LVM = ["LabVIEW Measurement\t", "Writer_Version\t2", "Separator\tTab", "Date\t2024/03/04", "***End_of_Header***\t"]
NAMES, UNTIMED = "X_Value\tDrive\tSpeed", rows("\t{u:.6f}\t{y:.6f}")
TIMED = [f"{0.02 * k:.6f}{line}" for k, line in enumerate(UNTIMED)]
LVM_FORMS = {
    "no times": lvm_segment(NAMES, UNTIMED),
    "a comment": lvm_segment(NAMES, [UNTIMED[0] + "\tfirst run", *UNTIMED[1:]]),
    "segments": lvm_segment(NAMES, UNTIMED[:70]) + lvm_segment(NAMES, UNTIMED[70:]),
    "short segments": [line for k in range(0, 120, 10) for line in lvm_segment(NAMES, UNTIMED[k : k + 10])],
    "times, and a step that was not kept": lvm_segment(NAMES, TIMED, ["1.000000"] * 2),
    "timed segments": lvm_segment(NAMES, TIMED[:70]) + lvm_segment(NAMES, TIMED[70:]),
    "times for each channel": lvm_segment(
        "X_Value\tDrive\tX_Value\tSpeed", ["{0}\t{1}\t{0}\t{2}".format(*line.split()) for line in TIMED], between="\t\t"
    ),
}


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("form", LVM_FORMS)
def test_labview(write, form, decimal):
    path = write(*(line.replace(".", decimal) for line in LVM + LVM_FORMS[form]))
    assert_is_the_record(idc.read_data(path, "Drive", "Speed"), 0.02)
    assert columns(path) == ["Drive", "Speed"]


def test_labview_channels_at_two_rates(write):
    lines = [f"\t{U[2 * k] if k < 60 else ''}\t{Y[k]}" for k in range(120)]
    assert_is_the_record(
        idc.read_data(write(*LVM, *lvm_segment(NAMES, lines, ["0.04", "0.02"])), "Drive", "Speed"), 0.02
    )


@pytest.mark.parametrize(
    ("title", "layout", "time", "dt", "unit"),
    [
        (["u,y,Start,Increment,", "Volt,Volt,-1.5e-03,2.5e-05"], "{u},{y},", None, 2.5e-5, None),
        (["X,u,y,Start,Increment,", "Sequence,Volt,Volt,-1.5e-03,2.5e-05"], "{k},{u},{y},", "X", 2.5e-5, None),
        (["Record Length,120", "Sample Interval,4e-06", "u,y"], "{u},{y}", None, 4e-6, None),
        (["# dt = 20 ms", "u y"], "{u} {y}", None, 0.02, "s"),
        (["Sampling rate: 2.5 kHz", "u;y"], "{u};{y}", None, 4e-4, "s"),
        (["Logging interval (min),5", "u,y"], "{u},{y}", None, 300, "s"),
        (["Sample rate: 1 kHz", "time,u,y"], "{k},{u},{y}", "time", 1, None),
        (["Sample time: 10:30:00", "Voltage increment: 2", "Increment: 5 V", "u,y"], "{u},{y}", None, 1, None),
    ],
)
def test_a_sample_time_in_the_title(write, title, layout, time, dt, unit):
    path = write(*title, *rows(layout))
    assert_is_the_record(data := idc.read_data(path, "u", "y", time), dt)
    assert data.time_unit == unit
    assert idc.read_data(path, "u", "y", dt=7).dt == 7


def test_an_oscilloscopes_rounded_axis_is_no_signal(write):
    found = idc.inspect(
        write("X,CH1,CH2", "Second,Volt,Volt", *(f"{2.5e-5 * k:.4f},{U[k]},{Y[k]}" for k in range(120)))
    )
    assert found.table["column"].tolist() == ["CH1", "CH2"] and found.records[0].dt == 2.5e-5


def test_settings_beside_the_first_rows(write):
    first, *lines = rows("{u},{y},")
    assert_is_the_record(idc.read_data(write("u,y,Ts", first + "4", *lines), "u", "y"), 4)
    assert idc.read_data(write("u,y,Ts", *rows("{u},{y},{y}")), "u", "y").dt == 1
    settings = ["Record Length,120,", "Sample Interval,4e-06,", ",,", "Source,CH1,", "Vertical Units,V,"] + [",,"] * 115
    data = idc.read_data(write(*(f"{settings[k]},{4e-6 * k:.9f},{Y[k]}," for k in range(120))), None, 4, 3)
    assert data.dt == 4e-6 and np.array_equal(data.y[:, 0], Y)


@pytest.mark.parametrize(
    ("title", "names"),
    [
        ([",Zone A,,Zone B,", "Time,Heat,Level,Heat,Level"], ["Zone B.Heat", "Zone B.Level"]),
        ([",A,A,B,B", "Time,Heat,Level,Heat,Level", "s,%,m,%,m"], ["B.Heat", "B.Level"]),
        (["Time,a,b,Heat,Level", ",MOL,MOL,MOL,MOL"], ["Heat", "Level"]),
        ([",A,A,B,B", ",Heat,Level,Heat,Level", "Time,,,,"], ["B.Heat", "B.Level"]),
        (["Time,a,b,Heat,Level", "TS,RN,Hz,%,Deg C"], ["Heat", "Level"]),
        (["Run 3,,,,", "Time,a,b,Heat,Level"], ["Heat", "Level"]),
    ],
)
def test_headings_of_two_rows(write, title, names):
    path = write(*title, *rows("{t},{y},{u},{u},{y}"))
    assert_is_the_record(idc.read_data(path, *names, "Time"))
    assert columns(path)[2:] == names


@pytest.mark.parametrize(
    ("heading", "layout", "options"),
    [
        (["{name}"], "{value}", {"dt": 10}),
        ([], "{value}", {"dt": 10}),
        (["Time,Value"], "{{t}},{value}", {}),
        (["Tag,Time,Value"], "{name},{{t}},{value}", {}),
        (["dt = 10", "{name}"], "{value}", {}),
    ],
)
def test_one_file_for_each_signal(write, heading, layout, options):
    paths = [
        write(
            *(line.format(name=name) for line in heading),
            *rows(layout.format(name=name, value=value)),
            name=f"{name}.txt",
        )
        for name, value in [("drive", "{u}"), ("speed", "{y}")]
    ]
    assert_is_the_record(idc.read_data(paths, "drive", "speed", **options))
    assert columns(paths) == ["drive", "speed"]


def test_files_without_times_must_match_row_for_row(write):
    drive, speed = write("u", *rows("{u}"), name="a"), write("y", *rows("{y}")[1:], name="b")
    with pytest.raises(idc.DataError, match="equally many rows"):
        idc.read_data([drive, speed], "u", "y", dt=1)
    with pytest.raises(idc.DataError, match="no time column"):
        idc.read_data([drive, write("time,y", *rows("{k},{y}"))], "u", "y")
    with pytest.raises(idc.DataError, match="time="):
        idc.read_data([drive, write("y", *rows("{y}"))], "u", "y", "tiem")


@pytest.mark.parametrize("storage", ["binTrans", "binNormal"])
def test_a_modelica_result(tmp_path, storage):
    turn = np.transpose if storage == "binTrans" else np.asarray
    names = ["time", "tank.area", "valve.opening", "der(tank.level)", "port.flow"]
    letters = turn([list(name.ljust(16)) for name in names])
    values = np.c_[0.5 * np.arange(120), U, -Y]
    values = np.insert(values, range(20, 120, 20), np.c_[values[20::20, 0], U[19:-1:20], -U[20::20]], axis=0)
    variables = {
        "Aclass": np.array([text.ljust(11) for text in ("Atrajectory", "1.1", "", storage)]),
        "name": np.array(["".join(row) for row in letters]),
        "dataInfo": turn(np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, 3, 0, -1], [2, -3, 0, -1]], "i4")),
        "data_1": turn([[0, 2.0], [59.5, 2]]),
        "data_2": turn(values),
    }
    savemat(tmp_path / "tank_res.mat", variables, format="4")
    assert_is_the_record(idc.read_data(tmp_path / "tank_res.mat", "valve.opening", "port.flow", "time"), 0.5)
    assert columns(tmp_path / "tank_res.mat") == names[2:]


@pytest.mark.parametrize("place", ["one group", "two groups", "two files"])
@pytest.mark.parametrize(("late", "offset"), [(5, 0.0), (2, 3.0), (0, 5.0)])
def test_each_tdms_channel_has_its_own_start(tmp_path, place, late, offset):
    def channel(group, name, values, late, offset):
        start = np.datetime64("2024-01-01T00:00:00") + np.timedelta64(late, "s")
        return ChannelObject(
            group, name, values, {"wf_increment": 1, "wf_start_time": start, "wf_start_offset": offset}
        )

    u, y = channel("a", "u", U, 0, 0.0), channel("b" if place == "two groups" else "a", "y", Y[5:], late, offset)
    files = {"u": [u], "y": [y]} if place == "two files" else {"both": [u, y]}
    for name, channels in files.items():
        with TdmsWriter(tmp_path / name) as writer:
            writer.write_segment(channels)
    data = idc.read_data([tmp_path / name for name in files], "u", "y")
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), np.c_[U, Y][5:])
    assert (data.dt, data.time_unit) == (1, "s")


def test_joined_channels_keep_an_odd_rate_exactly(tmp_path):
    y = np.random.default_rng(0).normal(size=60_000)
    with TdmsWriter(tmp_path / "a") as writer:
        writer.write_segment(
            [
                ChannelObject("a", n, y[::k].copy(), {"wf_increment": k / 51200})
                for n, k in zip("yu", (1, 2), strict=True)
            ]
        )
    data = idc.read_data(tmp_path / "a", "u", "y")
    assert data.dt == pytest.approx(1 / 51200, rel=1e-12) and np.array_equal(data.y[:, 0], y)
    assert sorted(columns(tmp_path / "a")) == ["u", "y"]


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_a_workbook_that_counts_from_1904(tmp_path, suffix):
    table = [[0.995 + k * 10 / 86400, U[k], Y[k]] for k in range(120)]
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        book.epoch = CALENDAR_MAC_1904
        for k, row in enumerate(table, start=1):
            book.active.append(row)
            book.active.cell(k, 1).number_format = "hh:mm:ss"
    else:
        book = (xlwt := pytest.importorskip("xlwt")).Workbook()
        book.dates_1904, sheet, clock = 1, book.add_sheet("a"), xlwt.easyxf(num_format_str="hh:mm:ss")
        for (k, column), value in np.ndenumerate(table):
            sheet.write(k, column, value, *[clock] * (column == 0))
    book.save(tmp_path / f"a.{suffix}")
    assert_is_the_record(idc.read_data(tmp_path / f"a.{suffix}", 1, 2, 0))


@pytest.mark.parametrize("mark", ["\u2028", "\u2029", "\x85"])
def test_a_json_line_ends_only_at_a_line_feed(write, mark):
    lines = (json.dumps({"u": u, "y": y, "note": f"a{mark}b"}, ensure_ascii=False) for u, y in zip(U, Y, strict=True))
    assert_is_the_record(idc.read_data(write(*lines), "u", "y", dt=10))
