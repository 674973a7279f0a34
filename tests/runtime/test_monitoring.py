import numpy as np
import pytest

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
