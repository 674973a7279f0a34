"""Where a plan without steady-state targets says that the loop is headed."""

import numpy as np
import pytest

import idcontrol as idc


@pytest.mark.parametrize("seed", range(10))
def test_a_loop_with_an_input_in_manual_rests_near_its_final_outputs(seed):
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.5, 1.5, (2, 2)) * [[1, -1], [1, 1]]
    rows = [[idc.Transfer.lags(gain, rng.uniform(3, 8), delay=1 + 3 * i) for gain in gains[i]] for i in range(2)]
    plant = idc.Plant(idc.TransferMatrix(rows), dt=1, sensor_noise=0.001)
    mpc = idc.MPC(plant.true_model, idc.Objective(40, output_weight=[1, rng.uniform(0.5, 4)], move_weight=0.3))
    mpc.manual = ["u2"]
    loop = idc.simulate_loop(mpc, plant, idc.Trial([[1, -1]], 150))
    assert mpc.plan.y_final == pytest.approx(loop.z[-1], abs=0.05)
