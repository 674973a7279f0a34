"""Timestamps, order, jitter, gaps and resampling."""

import numpy as np
import pandas as pd
import pytest

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read_stamps(tmp_path):
    """Read a file whose output counts its rows."""

    def read(stamps, heading="time;y", time="time", delimiter=";", **options):
        path = tmp_path / "record.csv"
        path.write_text(heading + "\n" + "".join(f"{stamp}{delimiter}{k}\n" for k, stamp in enumerate(stamps)))
        return idc.read_data(path, None, "y", time, **options)

    return read


def read_times(time, **options):
    """Read a table whose input counts its rows and whose output is twice the time."""
    time = np.asarray(time, dtype=float)
    return idc.read_data(pd.DataFrame({"t": time, "u": np.arange(len(time)), "y": 2 * time}), "u", "y", "t", **options)


def assert_counts(data, length, dt):
    assert (data.y[:, 0].tolist(), data.dt) == (list(range(length)), dt)


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%m/%d %H:%M UTC",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M",
        "%Y%m%d%H%M%S",
        "%H:%M:%S",
    ],
)
@pytest.mark.parametrize("start", ["2024-01-31 20:00", "2024-02-01 20:00"])
def test_timestamp_layouts_through_midnight(read_stamps, layout, start):
    assert_counts(read_stamps(pd.date_range(start, periods=40, freq="30min").strftime(layout)), 40, 1800)


def test_fractions_of_a_second_give_an_exact_sample_time(read_stamps):
    stamps = pd.date_range("2024-01-31", periods=50, freq="100ms")
    assert_counts(read_stamps(stamps.strftime("%d.%m.%Y %H:%M:%S.%f")), 50, 0.1)
    assert_counts(read_stamps(1.7e9 + 0.1 * np.arange(50)), 50, 0.1)


def test_date_and_clock_in_two_columns(read_stamps):
    stamps = pd.date_range("2024-01-31", periods=9, freq="16h")
    for time in ["date", "time"]:
        assert_counts(read_stamps(stamps.strftime("%d.%m.%Y;%H:%M"), "date;time;y", time), 9, 57600)
    assert_counts(read_stamps(stamps, "time y", delimiter=" "), 9, 57600)


def test_a_stopwatch_may_count_minutes(read_stamps):
    with pytest.warns(idc.IdcontrolWarning, match="minutes:seconds"):
        assert_counts(read_stamps(["00:00", "00:10", "00:20"]), 3, 600)


def test_spreadsheet_dates_stay_in_days(read_stamps):
    with pytest.warns(idc.IdcontrolWarning, match="dt is in days"):
        assert read_stamps(45_000 + np.arange(30) / 1440).dt == pytest.approx(1 / 1440)


def test_day_and_month_are_not_guessed(read_stamps):
    stamps = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(idc.DataError, match=r"'01/02/2024' in line 2.*dayfirst="):
        read_stamps(stamps)
    assert_counts(read_stamps(stamps, dayfirst=True), 3, 86400)
    with pytest.raises(idc.DataError, match=r"dayfirst=False does not fit '13/02/2024'"):
        read_stamps(["12/02/2024", "13/02/2024"], dayfirst=False)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("minutes", [10, 60])
def test_daylight_saving(read_stamps, day, minutes):
    stamps = pd.date_range(day, periods=30, freq=f"{minutes}min", tz="Europe/Berlin")
    for layout in ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %z", "%d.%m.%Y %H:%M %Z"]:
        assert_counts(read_stamps(stamps.strftime(layout)), 30, 60 * minutes)
    wall = stamps.strftime("%Y-%m-%d %H:%M")
    assert_counts(read_stamps(wall, timezone="Europe/Berlin"), 30, 60 * minutes)
    assert read_stamps(wall[::-1], timezone="Europe/Berlin").y[:, 0].tolist() == list(range(30))[::-1]
    with pytest.raises(idc.DataError, match="timezone="):
        read_stamps(wall)


def test_an_unreadable_time_costs_its_row(read_stamps):
    stamps = [f"2024-01-31 10:0{k}" for k in range(8)]
    with pytest.warns(idc.IdcontrolWarning) as caught:
        data = read_stamps([*stamps[:3], "2024-0?-31 10:03", *stamps[4:]])
    assert "Dropped line 5" in str(caught[0].message)
    np.testing.assert_array_equal(data.y[:, 0], [0, 1, 2, np.nan, 4, 5, 6, 7])
    with pytest.raises(idc.DataError, match=r"'noon'.*dt="):
        read_stamps(["noon"] * 5)


@pytest.mark.parametrize("size", [0.01, 0.1, 0.3])
def test_jitter_keeps_the_rows(size):
    time = np.arange(300) + np.random.default_rng(2).uniform(-size, size, 300)
    data = read_times(time)
    assert data.dt == 1
    np.testing.assert_array_equal(data.y[:, 0], 2 * time)
    assert "jitters" in data.notes[-1]


def test_a_short_gap_has_missing_outputs_and_held_inputs():
    with pytest.warns(idc.IdcontrolWarning, match="before sample 3: added 2 samples"):
        data = read_times([0, 1, 2, 5, 6, 7])
    assert data.u[:, 0].tolist() == [0, 1, 2, 2, 2, 3, 4, 5]
    np.testing.assert_array_equal(data.y[:, 0], [0, 2, 4, np.nan, np.nan, 10, 12, 14])


def test_a_long_gap_splits_the_record():
    time = [0, 1, 2, 3, 100, 101, 102]
    with pytest.warns(idc.IdcontrolWarning, match="2 experiments.*max_gap=98"):
        first, second = read_times(time)
    assert (first.y[:, 0].tolist(), second.y[:, 0].tolist()) == ([0, 2, 4, 6], [200, 202, 204])
    assert first.dt == second.dt == 1
    with pytest.warns(idc.IdcontrolWarning, match="added 96"):
        assert len(read_times(time, max_gap=98)) == 103
    with pytest.raises(idc.LimitError, match="max_gap="):
        read_times([0, 1, 2, 1e12], max_gap=1e13)


def test_irregular_rows_are_resampled():
    with pytest.warns(idc.IdcontrolWarning, match="irregular"):
        data = read_times([0, 0.3, 1.7, 2, 3.6, 4.1, 5.5, 10, 11], dt=1)
    assert data.u[:, 0].tolist() == [0, 1, 3, 3, 4, 5, 6, 6, 6, 6, 7, 8]
    np.testing.assert_allclose(data.y[:, 0], [0, 2, 4, 6, 8, 10, 11, *[np.nan] * 3, 20, 22])


def test_a_change_of_rate_is_not_jitter():
    with pytest.warns(idc.IdcontrolWarning, match="irregular"):
        data = read_times(np.cumsum([0] + [1.0] * 60 + [1.25] * 40))
    np.testing.assert_allclose(data.y[:, 0], 2 * np.arange(111))


def test_disorder_and_duplicates():
    with pytest.warns(idc.IdcontrolWarning, match="out of order in sample 3"):
        assert read_times([0, 1, 3, 2, 4]).u[:, 0].tolist() == [0, 1, 3, 2, 4]
    with pytest.warns(idc.IdcontrolWarning, match="Duplicate time with other values in sample 2"):
        data = idc.read_data(pd.DataFrame({"t": [0, 1, 1, 2], "y": range(4)}), None, "y", "t")
    assert data.y[:, 0].tolist() == [0, 2, 3]
    frame = pd.DataFrame({"t": range(12), "y": range(12)})
    with pytest.warns(idc.IdcontrolWarning, match="Dropped the duplicate samples 8, 9, 10, 11, 12"):
        assert_counts(idc.read_data(pd.concat([frame[:8], frame[3:]]), None, "y", "t"), 12, 1)


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ([*range(20), *range(20)], {}, "runs back over itself from sample 20"),
        ([*range(20), *np.arange(20) + 0.1], {}, "runs back over itself"),
        (np.repeat([0, 1, 2, 50, 51, 52, 53], 6), {}, "share their time.*dt="),
        ([0], {}, "only one time"),
        (range(9), {"dt": 2}, "steps by 1.*resample="),
        (range(9), {"max_gap": 0.5}, "max_gap=0.5 is less"),
        (range(9), {"resample": 0.5}, "resample=0.5 must lie between"),
    ],
)
def test_times_that_cannot_be_trusted(time, options, message):
    with pytest.raises(idc.DataError, match=message):
        read_times(time, **options)


def test_an_overlooked_time_column_draws_a_warning():
    with pytest.warns(idc.IdcontrolWarning, match="Neither time= nor dt="):
        assert idc.read_data(pd.DataFrame({"Time (s)": [0, 5], "y": [1, 2]}), None, "y").dt == 1


def test_so_do_timestamps_without_a_heading(tmp_path):
    pd.DataFrame({"y": [1, 2, 4]}, pd.date_range("2024-01-01", periods=3, freq="h")).to_csv(tmp_path / "log.csv")
    with pytest.warns(idc.IdcontrolWarning, match="Column 0 seems to hold the times"):
        idc.read_data(tmp_path / "log.csv", None, "y")


@pytest.mark.parametrize("dt", [10, 7.5])
def test_resample_removes_aliases_and_adds_no_lag(dt):
    time = np.arange(3000.0)
    slow, fast = 2 * np.pi / 200, 2 * np.pi * 0.9 / dt
    # A held input stands for the middle of its interval, before and after.
    data = idc.Data(np.sin(slow * (time + 0.5)), np.sin(slow * time) + np.sin(fast * time)).resample(dt)
    assert (len(data), data.dt) == (3000 / dt, dt)
    np.testing.assert_allclose(data.y[10:-10, 0], np.sin(slow * data.time[10:-10]), atol=0.005)
    np.testing.assert_allclose(data.u[10:-10, 0], np.sin(slow * (data.time[10:-10] + dt / 2)), atol=0.007)


def test_resample_keeps_levels_names_and_long_holes():
    data = idc.read_data(pd.DataFrame({"valve": 0.3, "level": range(100)}), "valve", "level", dt=1, resample=5)
    assert (data.u == 0.3).all()
    assert (len(data), data.input_names) == (20, ("valve",))
    assert "Resampled from dt=1 to dt=5" in data.notes[-1]
    y = np.full(100, 20.1)
    y[[3, *range(40, 60)]] = np.nan
    holes = np.isin(np.arange(20), [9, 10, 11])
    np.testing.assert_array_equal(idc.Data(None, y).resample(5).y[:, 0], np.where(holes, np.nan, 20.1))
