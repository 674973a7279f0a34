"""Loggers that change their pace, and clocks that are rounded or on few rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import idcontrol as idc
from idcontrol.data.gaps import unseen_moves

pytestmark = pytest.mark.filterwarnings("error", "ignore:Rows share their rounded times")


def cycler(seed, rest, load, slow):
    """A cell's current and voltage in each second, and the rows that are logged: all under load, and few at rest."""
    rng = np.random.default_rng(seed)
    loads = [np.repeat(rng.uniform(-20, -5, load // 10), 10) for _ in range(4)]
    current = np.concatenate([part for own in loads for part in (own, np.zeros(rest))])
    volts = 4 + lfilter([0, 2e-5], [1, -0.995], current) + rng.normal(0, 3e-4, len(current))
    logged = np.tile(np.r_[np.ones(load, bool), np.arange(rest) % slow == slow - 1], 4)
    return pd.DataFrame({"time": np.arange(len(volts)), "current": current, "volts": volts}), logged


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rest", "load", "slow"), [(1800, 300, 60), (600, 100, 10), (7200, 30, 60), (3000, 200, 600)])
def test_slow_rows_are_kept_with_the_true_input(seed, rest, load, slow):
    frame, logged = cycler(seed, rest, load, slow)
    data = idc.read_data(frame[logged], "current", "volts", "time")
    assert data.dt == 1
    np.testing.assert_array_equal(data.u[:, 0], frame["current"])
    np.testing.assert_array_equal(data.y[:, 0], frame["volts"].where(logged))


@pytest.mark.parametrize("seed", range(10))
def test_slow_rows_off_the_grid_are_kept(seed):
    frame, logged = cycler(seed, 1800, 300, 60)
    frame["time"] += np.cumsum(np.diff(frame["current"] == 0, prepend=False) * np.random.default_rng(seed).random(8400))
    with pytest.warns(idc.IdcontrolWarning, match="irregular|Gaps"):
        data = idc.read_data(frame[logged], "current", "volts", "time")
    assert data.dt == 1 and np.isfinite(data.y).sum() >= logged.sum() - 4
    assert data.u.sum() == pytest.approx(frame["current"].sum(), rel=0.005)


def test_an_outage_still_splits_a_record_with_slow_rows():
    frame, logged = cycler(0, 1800, 300, 60)
    frame.loc[3000:, "time"] += 86400
    with pytest.warns(idc.IdcontrolWarning, match="2 experiments"):
        runs = idc.read_data(frame[logged], "current", "volts", "time")
    assert sum(np.isfinite(run.y).sum() for run in runs) == logged.sum()


def test_slow_rows_are_no_outage_but_lost_rows_are():
    frame, logged = cycler(0, 1800, 300, 60)
    logged[100:160] = False
    assert unseen_moves(logged, frame[["current"]][logged].reindex(frame.index).ffill().to_numpy())[0] == slice(
        100, 160
    )
    logged[100:160] = True
    assert not unseen_moves(logged, frame[["current"]].to_numpy())


def test_damaged_timestamps_are_no_slow_rows():
    frame = pd.DataFrame({"t": [*range(50), 1e8, 3e8, 4e8, 7e8], "y": np.sin(np.arange(54))})
    with pytest.warns(idc.IdcontrolWarning, match="far in time"):
        assert len(idc.read_data(frame, None, "y", "t")) == 50


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(
    ("dt", "rounded"),
    [
        (2.5e-5, lambda t: [float(f"{s - 0.02:.2e}") for s in t]),
        (0.0125, lambda t: t.round(2)),
        (0.1, np.floor),
        (0.9, np.rint),
        (7, lambda t: pd.to_datetime(t, unit="s").strftime("%d.%m.%Y %H:%M")),
    ],
    ids=["three digits", "two decimals", "whole seconds", "few share a time", "minutes"],
)
def test_a_rounded_clock(seed, dt, rounded):
    rng = np.random.default_rng(seed)
    u, y = np.repeat(rng.choice([0.0, 1], 100), 20), rng.normal(size=2000)
    frame = pd.DataFrame({"time": rounded(dt * (np.arange(2000) + rng.uniform(0, 50))), "u": u, "y": y})
    data = idc.read_data(frame, "u", "y", "time")
    assert data.dt == dt
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), np.c_[u, y])


def test_rows_before_and_after_each_step_are_no_rounded_clock():
    u, y = np.repeat(np.arange(20) % 2, 10), np.sin(np.arange(200))
    after = pd.DataFrame({"t": range(200), "u": u, "y": y + u})
    before = after[10::10].assign(u=1 - u[10::10], y=(y + 1 - u)[10::10])
    data = idc.read_data(pd.concat([before, after]).sort_index(kind="stable"), "u", "y", "t")
    assert data.dt == 1
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), after[["u", "y"]])


@pytest.mark.parametrize("every", [1, 30])
@pytest.mark.parametrize("spell", [pd.Timestamp.ctime, lambda t: f"{t:%a %b %d %H:%M:%S CET %Y}", str])
def test_ctime_and_a_clock_on_few_rows(tmp_path, spell, every):
    stamps, y = pd.date_range("2023-12-31 23:50", periods=170, freq="10s"), np.sin(np.arange(170)).round(3)
    lines = [f"{spell(t) if k % every == 5 % every else ''}\t{y[k]}" for k, t in enumerate(stamps)]
    (tmp_path / "a").write_text("\n".join(["time\ty", *lines]))
    data = idc.read_data(tmp_path / "a", None, "y", "time")
    assert (data.dt, data.time_unit) == (10, "s") and np.array_equal(data.y[:, 0], y)


def test_rows_with_one_time_and_other_signals_are_merged():
    frame = pd.DataFrame({"t": range(30), "u": np.arange(30) // 7, "y": np.sin(np.arange(30))})
    with pytest.warns(idc.IdcontrolWarning, match="duplicate"):
        data = idc.read_data(pd.concat([frame[["t", "y"]], frame[["t", "u"]]]).sort_values("t"), "u", "y", "t")
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), frame[["u", "y"]])


def test_series_that_take_turns_are_no_rounded_clock():
    y = np.sin(np.arange(300) // 3 / 10) + np.arange(300) % 3
    with pytest.raises(idc.DataError, match="share their time"):
        idc.read_data(pd.DataFrame({"t": np.arange(300) // 3, "y": y}), None, "y", "t")


def test_rows_that_are_lost_between_few_times_draw_a_warning():
    frame = pd.DataFrame({"t": np.where(np.arange(300) % 30, np.nan, range(300)), "y": np.sin(np.arange(300))})
    with pytest.warns(idc.IdcontrolWarning, match="rows may be missing"):
        idc.read_data(frame.drop(range(130, 140)), None, "y", "t")
