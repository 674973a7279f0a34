import numpy as np
import pytest
from aged_units import INTERVAL, Element, Unit

import idcontrol as idc


def plant(gain=0.6, delay=2, extra=None, drift=0.01):
    lags = idc.Transfer.lags
    rows = [[lags(1, 8, delay=1), lags(gain, 6, delay=delay)], [extra and lags(extra, 7), lags(1.5, 10)]]
    return idc.Plant(
        idc.TransferMatrix(rows),
        1.0,
        disturbances=[idc.Disturbance(name, drift) for name in ("y1", "y2")],
        sensor_noise=0.03,
    )


MPC = idc.MPC(plant().true_model, idc.Objective(25, move_weight=2))


def checked(real, seed=0, size=1.0):
    run = idc.simulate_loop(MPC, real, idc.Trial(size * np.random.default_rng(seed).normal(size=(16, 2)), 50), seed)
    return idc.check_loop(MPC, idc.Data(run.u, run.y, check=False))


def test_a_right_model_passes_and_larger_disturbances_are_not_blamed_on_it():
    for seed in range(5):
        assert set(checked(plant(), seed).pairs["verdict"]) == {"right"}
        assert not checked(plant(drift=0.1), seed).retest and not checked(plant(drift=0.1), seed, size=0).retest
    assert "disturbances have grown" in repr(checked(plant(drift=0.1)))


@pytest.mark.parametrize(("change", "pair"), [({"gain": 0.9}, 1), ({"delay": 5}, 1), ({"extra": 0.3}, 2)])
def test_the_pair_that_changed_is_named(change, pair):
    check = checked(plant(**change))
    assert check.pairs.index[check.pairs["verdict"] == "wrong"].tolist() == [pair]
    assert check.retest == [check.pairs["input"][pair]]
    if "gain" in change:
        assert check.pairs["factor"][1] == pytest.approx(1.5, abs=0.1)
    if "delay" in change:
        assert check.pairs["lag"][1] > 1


def test_a_quiet_loop_cannot_vouch_for_its_model():
    assert "right" not in set(checked(plant(gain=0.9), size=0).pairs["verdict"][:2])
    assert "no fault" not in repr(idc.check_loop(MPC, idc.Experiment(800, amplitude=0, controller=MPC).run(plant())))


def loop_with(valve, report, gain=1.0, samples=1200):
    model = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 10, delay=3)), 1, sensor_noise=0.03).true_model
    mpc, rng = idc.MPC(model, idc.Objective(30, move_weight=1)), np.random.default_rng(0)
    x, position, rows = np.zeros(model.order), 0.0, []
    for _ in range(samples):
        y = model.C @ x + 0.03 * rng.normal()
        asked = mpc.step(y, 1.3)[0]
        position = valve(asked, position)
        x = model.A @ x + gain * model.B[:, 0] * position
        rows.append((position if report else asked, y[0]))
    return idc.check_loop(mpc, idc.Data(*np.transpose(rows), check=False))


@pytest.mark.parametrize("logs_position", [False, True])
def test_stiction_is_named_and_neither_the_gain_nor_the_disturbances_blamed(logs_position):
    check = loop_with(lambda asked, position: asked if abs(asked - position) >= 1 else position, logs_position)
    band = float(repr(check).split("under about ")[1].split(". ")[0])
    assert band == pytest.approx(1, rel=0.15) and "limit cycle" in repr(check)
    assert not check.retest and "disturbances" not in repr(check)


def test_a_limit_cycle_without_stiction():
    check = loop_with(lambda asked, position: np.tanh(asked), False, gain=6)
    assert "limit cycle" in check.findings[0] and "stiction" not in repr(check) and "disturbances" not in repr(check)


UNIT = Unit(
    {
        (0, 0): Element(1, 15, 2, 8),
        (0, 1): Element(-0.8, 20, 2, 9),
        (1, 0): Element(1.5, 8, 1, 2),
        (1, 1): Element(0.5, 10, 1, 3),
        (2, 1): Element(1.2, 12, 1, 3),
    },
    (3, 2),
    analysers=(0,),
)
RUNNING = UNIT.as_fitted(0).controller()


def wrong(check):
    rows = check.pairs[check.pairs["verdict"] == "wrong"]
    return list(zip(rows["output"], rows["input"], strict=True))


@pytest.mark.parametrize("options", [{}, {"test": 0}, {"test": 0, "loads": 0.4}], ids=["tested", "quiet", "loads"])
def test_a_sound_model_is_seldom_blamed_whatever_moves_the_loop(options):
    checks = [idc.check_loop(RUNNING, UNIT.log(RUNNING, seed, 800, **options)) for seed in range(10)]
    assert sum(bool(check.retest) for check in checks) <= 1
    assert (np.mean([check.pairs["verdict"] == "right" for check in checks]) > 0.6) == (not options)


def test_a_later_analyser_is_found_from_held_or_rare_values_in_the_logs_own_unit():
    late = UNIT.aged((0, 0), delay=25 / 8).aged((0, 1), delay=26 / 9)
    log, model = late.log(RUNNING, 0), RUNNING.model.replace(time_unit="min")
    rare = np.where((np.arange(len(log))[:, None] % INTERVAL > 0) & [True, False, False], np.nan, log.y)
    for record in (log, log.replace(y=rare), log.part([1, 0], [2, 0, 1])):
        check = idc.check_loop(model, record.replace(dt=60, time_unit="s"))
        assert wrong(check) == [("y1", "u1"), ("y1", "u2")] and check.pairs["lag"][0] == pytest.approx(17, abs=2)
        assert "every input on 'y1'" in repr(check) and " min later" in repr(check)


def test_a_change_within_the_log_is_dated_and_sized_by_the_later_part():
    check = idc.check_loop(RUNNING, UNIT.aged((1, 0), gain=0.5).log(RUNNING, 0, 1200, before=UNIT))
    assert wrong(check) == [("y2", "u1")]
    assert check.pairs.loc[2, ["factor", "since"]].tolist() == pytest.approx([0.5, 600], rel=0.2)


def test_gaps_and_failed_readings_change_no_verdict():
    log = UNIT.aged((2, 1), gain=0.5).log(RUNNING, 1)
    y = log.y.copy()
    y[200:260, 1], y[[400, 900], 2] = np.nan, -9999
    check = idc.check_loop(RUNNING, [(dirty := log.replace(y=y))[:700], dirty[800:]])
    assert wrong(check) == [("y3", "u2")] and "-9999" in " ".join(check.notes)


def test_inputs_that_move_as_one_are_not_told_apart():
    aged, model = UNIT.aged((1, 0), gain=0.5), UNIT.aged((1, 1), gain=3, lag=0.8, delay=2 / 3)
    aged, u = aged.aged((1, 1), gain=3, lag=0.8, delay=2 / 3), idc.prbs(800, 0.3, 20).repeat(2, axis=1)
    y = aged.system().to_model(1.0).simulate(u) + 0.03 * np.random.default_rng(0).normal(size=(800, 3))
    check = idc.check_loop(model.system().to_model(1.0), idc.Data(u, y))
    assert not wrong(check) and check.retest == ["u1", "u2"] and "too much alike" in repr(check)


@pytest.mark.parametrize("readings", [0, 5])
def test_an_output_that_is_hardly_read_and_an_input_that_rests_leave_the_rest_to_be_judged(readings):
    u = idc.prbs(600, [0.3, 0.3], 20) * [1, 0]
    y = UNIT.aged((1, 0), gain=0.5).system().to_model(1.0).simulate(u)
    y += 0.03 * np.random.default_rng(0).normal(size=y.shape)
    y[readings:, 0] = np.nan
    check = idc.check_loop(RUNNING, idc.Data(u, y))
    assert wrong(check) == [("y2", "u1")] and "too few values of 'y1'" in repr(check)
    assert set(check.pairs.query("input == 'u2' or output == 'y1'")["verdict"]) == {"untested"}


def test_a_log_that_cannot_serve_is_refused():
    log = UNIT.log(RUNNING, 0, 300)
    with pytest.raises(idc.DataError, match="too few"):
        idc.check_loop(RUNNING, log[:35])
    with pytest.raises(idc.DataError, match="does not match"):
        idc.check_loop(RUNNING, log.part([0, 1], [0, 2]))


def test_rows_that_were_logged_after_the_move_are_taken_so():
    fast = idc.Plant(idc.TransferMatrix(idc.Transfer.lags(2, 1.5)), 1, sensor_noise=0.05)
    log = idc.Experiment(400, hold=8).run(fast)
    as_run, after = (idc.check_loop(fast.true_model, item) for item in (log, idc.Data(log.u[:-1], log.y[1:])))
    assert as_run.pairs["verdict"].item() == after.pairs["verdict"].item() == "right"
    assert not as_run.notes and "after the move" in after.notes[0]


@pytest.mark.parametrize(("gain", "verdict"), [(0.6, "right"), (1.0, "wrong")])
def test_previewed_setpoints_test_a_model_too(gain, verdict):
    quiet = idc.MPC(plant().true_model, idc.Objective(25, move_weight=50))
    run = idc.simulate_loop(
        quiet, plant(gain), idc.Trial(np.random.default_rng(0).normal(size=(16, 2)), 50, preview=True)
    )
    assert idc.check_loop(quiet, idc.Data(run.u, run.y, check=False)).pairs["verdict"][1] == verdict
