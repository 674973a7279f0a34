"""A controller that has been given a preview does not lose it on the way to C."""

import pytest

import idcontrol as idc

MODEL = idc.InnovationModel(0.9, [[0.1, 0.1]], 1, [[0, 0]], 0.3, 0.01, dt=1)


@pytest.mark.parametrize(("setpoint", "disturbance"), [([0, 1], 0), (1, [0, 1])])
def test_the_export_takes_a_preview_once_the_controller_has_had_one(setpoint, disturbance, tmp_path):
    mpc = idc.MPC(MODEL, idc.Objective(10), measured=[1])
    mpc.step(0, [1], [0])
    assert not mpc.export_c(tmp_path).preview
    mpc.step(0, setpoint, disturbance)
    mpc.reset()
    mpc.retune(detune=2)
    mpc.save(tmp_path / "mpc.json")
    assert idc.load_controller(tmp_path / "mpc.json").export_c(tmp_path).preview == ("setpoint", "disturbance")
    assert not mpc.export_c(tmp_path, preview=False).preview
