"""The controller as C, against the Python one."""

import re
import shutil
import subprocess
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from click.testing import CliRunner
from exported import STRICT, Compiled, differences, differences_ahead, random_controller, random_task
from scipy import signal
from tasks import Axis

import idcontrol as idc
from idcontrol.cli import main
from idcontrol.mpc.export.size import exported_bytes

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
T = idc.Transfer.lags
PAIR = idc.TransferMatrix([[T(2, 5, delay=3), T(1, 8)], [T(-1, 6), T(2, 4, delay=1)]], sensor_std=0.05).to_model(1.0)
LIMITED = idc.Objective(15, 4, u_min=-1, u_max=1, du_max=0.4)


@pytest.mark.parametrize(("precision", "allowed", "rounding"), [("double", 1e-6, 1e-13), ("single", 1e-3, 1e-5)])
@pytest.mark.parametrize("compared", [differences, differences_ahead], ids=["held", "ahead"])
@pytest.mark.parametrize("seed", range(12))
def test_c_gives_pythons_moves_within_the_limits(seed, compared, precision, allowed, rounding, tmp_path):
    worst, excess = compared([1, seed], tmp_path, precision)
    assert worst < allowed and excess < rounding


@pytest.mark.parametrize("seed", [[2026, 15], [2027, 11]])
def test_the_price_of_a_soft_limit_does_not_blunt_the_other_limits_in_single_precision(seed, tmp_path):
    assert differences(seed, tmp_path, "single")[0] < 1e-4


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    ("build", "preview"),
    [
        (lambda: idc.MPC(PAIR, idc.Objective(10)), False),
        (lambda: idc.MPC(PAIR, idc.Objective(10)), True),
        (lambda: random_controller(np.random.default_rng(0))[0], False),
        (lambda: random_task(np.random.default_rng([3, 37]), 40)[0], True),
        (lambda: random_task(np.random.default_rng([3, 4]), 40)[0], True),
    ],
    ids=["no limits", "preview without limits", "limits", "prices", "back-off"],
)
def test_the_self_test_passes_under_the_sanitizers_and_notices_a_change(build, preview, precision, tmp_path):
    export = build().export_c(tmp_path, "tank", precision, preview=preview)

    def self_test():
        flags = [*STRICT, "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        subprocess.run(["cc", *flags, "tank.c", "tank_test.c", "-lm"], cwd=tmp_path, check=True)
        return subprocess.run(
            [tmp_path / "a.out"], capture_output=True, text=True, env={"ASAN_OPTIONS": "detect_leaks=0"}
        )

    run = self_test()
    assert (run.returncode, run.stderr) == (0, "") and int(run.stdout.split("has ")[1].split()[0]) == export.state_bytes
    (tmp_path / "tank.c").write_text((tmp_path / "tank.c").read_text().replace("+ dot(gain[i]", "- dot(gain[i]"))
    assert self_test().returncode == 1


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": lambda plan: [plan.u[:, 0] + plan.u[:, 1] <= 0.3]},
        {"constraints": lambda plan: [plan.du[:, 0] == 2 * plan.du[:, 1]]},
        {"cost": lambda plan: cp.sum_squares(plan.u[:, 0] - plan.u[:, 1])},
        {"cost": lambda plan: 2 * cp.norm1(plan.du[:4])},
        {"min_move": 0.1},
        {"valid": {"y1": (-0.2, 0.4)}},
    ],
    ids=["inequality", "equality", "squares", "absolute values", "least move", "valid"],
)
@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_own_terms_and_options_and_bad_readings(options, tmp_path):
    mpc, x = idc.MPC(PAIR, LIMITED, **options), np.zeros(PAIR.order)
    compiled = Compiled(mpc, tmp_path)
    for k in range(60):
        y, setpoint = PAIR.C @ x + [{20: -9999, 30: 1e6}.get(k, 0), 0], [[1, 1], [-0.5, 0.2]][k // 30]
        (status, u), expected = compiled.step(y, setpoint), mpc.step(y, setpoint)
        assert status == 0 and u == pytest.approx(expected, abs=2e-6)
        x = PAIR.A @ x + PAIR.B @ expected
    assert compiled.step(None, [np.nan, 0]) == (2, pytest.approx(u))


def test_an_infeasible_step_holds_the_input(tmp_path):
    compiled = Compiled(
        idc.MPC(PAIR, LIMITED, constraints=lambda plan: [plan.y[0, 0] <= 1, plan.u[0, 1] >= -0.1]), tmp_path
    )
    compiled.call("take_over", [5, 0], [0.2, 0.3], None)
    assert compiled.step([5, 0], [0, 0]) == (2, pytest.approx([0.2, 0.3]))


@pytest.mark.parametrize(
    ("objective", "options", "words"),
    [
        (idc.Objective(10, targets=True), {}, "targets"),
        (replace(LIMITED, u_price=1), {}, "u_price.*prepare"),
        (replace(LIMITED, u_levels={"u1": [0, 0.3]}, y_rank=1), {}, "u_levels.*y_rank"),
        (LIMITED, {"constraints": lambda plan: [plan.u <= cp.Parameter(name="budget", value=1)]}, "budget"),
        (LIMITED, {"constraints": lambda plan: [cp.norm(plan.u[0]) <= 1]}, "no QP"),
    ],
)
def test_what_c_cannot_do_is_refused_by_name(objective, options, words, tmp_path):
    with pytest.raises(idc.ArgumentError, match=words):
        idc.MPC(PAIR, objective, **options).export_c(tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_command_exports_a_saved_controller(tmp_path):
    idc.MPC(PAIR.replace(input_names=["a */ b", "ü"]), LIMITED).save(tmp_path / "controller.json")
    result = CliRunner().invoke(main, ["export", str(tmp_path / "controller.json"), "--out", str(tmp_path)])
    assert "bytes of constants" in result.output
    subprocess.run(["cc", *STRICT, "-c", "mpc.c"], cwd=tmp_path, check=True)


def unstable(pole, horizon, **limits):
    return idc.MPC(
        idc.InnovationModel(pole, pole - 1, 1, 0, pole - 0.3, 0.01, 1, 60, 50), idc.Objective(horizon, **limits)
    )


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("limits", [{}, {"u_min": 0, "u_max": 100}, {"u_min": 0, "u_max": 100, "du_max": 10}], ids=len)
@pytest.mark.parametrize(("pole", "horizon"), [(1.1, 30), (1.3, 40)])
def test_an_unstable_plant_passes_the_whole_self_test(pole, horizon, limits, precision, tmp_path):
    unstable(pole, horizon, **limits).export_c(tmp_path, precision=precision)
    subprocess.run(["cc", *STRICT, "mpc.c", "mpc_test.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"], capture_output=True, text=True).stdout.startswith("Passed: 0 of 80")


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_codes_and_a_long_outage_are_treated_as_in_python(precision, tmp_path):
    mpc, x = unstable(1.1, 20, u_min=0, u_max=100, du_max=5), np.array([8.0, 8.0])
    compiled = Compiled(mpc, tmp_path, precision)
    for _ in range(1000):
        compiled.call("set_applied", [61])
        compiled.step(None, [50]), mpc.step(None, 50, applied=61)
    for applied in [61, *[-9999] * 200]:
        compiled.call("set_applied", [applied])
        u = np.append(compiled.step([50 + x[0]], [50])[1], mpc.step(50 + x[1], 50, applied=applied))
        assert u[0] == pytest.approx(u[1], abs=1e-3)
        x = 1.1 * x + 0.1 * (u - 60)
    assert np.abs(x).max() < 0.01


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_it_does_not_compile_where_nan_has_no_meaning(flag, tmp_path):
    idc.MPC(PAIR, LIMITED).export_c(tmp_path)
    compiler = subprocess.run(["cc", flag, "-c", "mpc.c"], cwd=tmp_path, capture_output=True, text=True)
    assert compiler.returncode and "NaN marks a missing reading" in compiler.stderr


def test_a_least_move_keeps_the_scheduled_limits_of_its_whole_block(tmp_path):
    mpc = idc.MPC(PAIR, replace(LIMITED, control_horizon=None, blocks=[3, 12]), min_move=0.2)
    rows = {"u_max": [[1, 1], [0.15, 0.15]]}
    mpc.prepare(rows)
    assert Compiled(mpc, tmp_path).step_ahead([0, 0], setpoint=[[5, 5]], **rows) == (0, pytest.approx([0.15, 0.15]))
    assert mpc.step([0, 0], 5, schedule=rows) == pytest.approx([0.15, 0.15])


def test_scheduled_weights_are_refused_by_name(tmp_path):
    mpc = idc.MPC(PAIR, LIMITED)
    mpc.prepare({"output_weight": 2})
    with pytest.raises(idc.ArgumentError, match="scheduled output_weight"):
        mpc.export_c(tmp_path)


RELEASED_PROGRAM = """
#include <stdio.h>
#include "mpc.h"
int main(void) {
    static mpc_state state;
    mpc_real y[MPC_NY] = {0}, setpoint[MPC_NY] = {0.1, 0.2}, u[MPC_NU] = {0};
    mpc_init(&state);
    mpc_take_over(&state, y, u, NULL);
    mpc_set_applied(&state, u);
    int status = mpc_step(&state, y, setpoint, NULL, u);
    printf("%.12g %.12g", u[0], u[1]);
    if (status == MPC_INACCURATE || status == MPC_FAILED) return 1;
    return status != MPC_OPTIMAL || MPC_ND || state.iterations > MPC_MAX_ITERATIONS;
}
"""


@pytest.mark.parametrize(("preview", "schedule"), [(False, {}), (True, {}), (False, {"u_max": 0.1})])
def test_a_program_for_the_released_header_works_with_every_export(preview, schedule, tmp_path):
    mpc = idc.MPC(PAIR, LIMITED)
    mpc.prepare(schedule)
    mpc.export_c(tmp_path, preview=preview)
    (tmp_path / "main.c").write_text(RELEASED_PROGRAM)
    subprocess.run(["cc", *STRICT, "mpc.c", "main.c", "-lm"], cwd=tmp_path, check=True)
    moves = subprocess.run([tmp_path / "a.out"], capture_output=True, text=True, check=True).stdout.split()
    assert np.array(moves, float) == pytest.approx(idc.MPC(PAIR, LIMITED).step([0, 0], [0.1, 0.2]), abs=1e-8)


@pytest.mark.parametrize(
    "unsound",
    [
        {"u_max": [[0.5, np.nan], [-2, np.nan]]},
        {"u_max": [[0.5, 0.5]]},
        {"u_price": [[1, 1], [1, np.inf]]},
        {"y_min": [[np.inf, 0]]},
        {"setpoint": [[1, 1], [np.nan, 1]]},
    ],
    ids=["no room", "a signal that was not prepared", "infinite price", "infinite limit", "missing setpoint"],
)
def test_a_step_with_an_unsound_preview_fails_and_holds_the_input(unsound, tmp_path):
    mpc = idc.MPC(PAIR, LIMITED)
    mpc.prepare({"u_max": {"u1": 1}, "u_price": 1, "y_min": -1})
    compiled, sound = Compiled(mpc, tmp_path), {"setpoint": [[1, 1]], "u_max": [[0.5, 1]]}
    status, u = compiled.step_ahead([0, 0], **sound)
    assert status == 0 and np.abs(u).min() > 0.01
    assert compiled.step_ahead([0, 0], **sound | unsound) == (2, pytest.approx(u))
    assert compiled.step_ahead([0, 0], **sound)[0] == 0


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_a_forecast_that_repeats_a_code_is_not_believed(tmp_path):
    mpc = idc.MPC(PAIR, replace(LIMITED, u_min=-9, u_max=9, du_max=None), measured=[1])
    compiled = Compiled(mpc, tmp_path, preview=True)
    for forecast in ([0.1, 0.3], [-9999, -9999, 0.5, np.nan, 0.2], [np.nan, np.nan, 1]):
        status, u = compiled.step_ahead([0, 0], setpoint=[[0, 0]], disturbance=forecast)
        assert status == 0 and u == pytest.approx(mpc.step([0, 0], 0, forecast), abs=1e-8)


def test_exporting_leaves_a_running_controller_as_it_is(tmp_path):
    mpc = idc.MPC(PAIR, LIMITED)
    mpc.prepare({"u_max": 0.8})
    mpc.export_c(tmp_path / "before")
    mpc.step([0, 0], 1, schedule={"u_max": 0.1})
    mpc.export_c(tmp_path / "after")
    assert mpc.formulation.sized.u_max.tolist() == [0.1, 0.1]
    assert (tmp_path / "before" / "mpc.c").read_text() == (tmp_path / "after" / "mpc.c").read_text()


def test_prices_alone_give_pythons_moves_in_single_precision(tmp_path):
    room = idc.InnovationModel(0.975, 0.1, 1, 0, 0.3, 1e-4, dt=1)
    mpc, hours = idc.MPC(room, idc.Objective(48, output_weight=0, move_weight=0, u_min=0, u_max=3)), np.arange(150) % 48
    schedule, y = {"u_price": np.where(hours < 24, 1.0, 4.0), "y_min": np.where(hours < 30, -np.inf, 2.0)}, 0.0
    mpc.prepare(schedule)
    compiled, moves = Compiled(mpc, tmp_path, "single"), []
    for k in range(60):
        rows = {name: values[k:] for name, values in schedule.items()}
        moves.append(mpc.step(y, schedule=rows).item())
        assert compiled.step_ahead([y], **rows) == (0, pytest.approx(moves[-1], abs=1e-3))
        y = 0.975 * y + 0.1 * moves[-1]
    assert max(moves) == pytest.approx(3) and min(moves) == pytest.approx(0, abs=1e-6)


def axis(**settings):
    """A carriage behind a current loop, in mm at 1 kHz."""
    continuous = np.array([[0, 1, 0], [0, -5, 2e4], [0, 0, -2e3]]), np.array([[0], [0], [2e3]]), np.eye(1, 3), 0
    A, B, C, *_ = signal.cont2discrete(continuous, 1e-3)
    model = idc.StochasticStateSpace(A, B, C, 0, [0, 1e-4, 0], 1e-8).to_model(1e-3)
    objective = idc.Objective(100, 50, u_min=-1, u_max=1, du_max=0.5, **settings)
    return idc.MPC(model, objective, observer=idc.Observer(load_time=4)), A, B


def test_an_axis_with_friction_follows_an_s_curve_as_in_python_in_under_64_kb(tmp_path):
    mpc, A, B = axis(move_weight=0.01)
    compiled, time = Compiled(mpc, tmp_path, "single", preview=True), np.clip(np.arange(-50, 600) / 500, 0, 1)
    path = 100 * time**3 * (10 - 15 * time + 6 * time**2)

    def error(control):
        x, errors = np.zeros(3), []
        for k in range(len(path) - 1):
            errors.append(x[0] - path[k])
            x = A @ x + B @ (control(np.round(x[:1], 4), path[k + 1 :]) - 0.01 * np.tanh(x[1] / 5))
        return np.std(errors)

    in_c = error(lambda y, rows: compiled.step_ahead(y, setpoint=rows)[1])
    assert in_c == pytest.approx(error(mpc.step), rel=0.05) and compiled.export.total_bytes < 64_000
    compiled.call("init")
    assert error(lambda y, rows: compiled.step(y, rows[:1])[1]) > 100 * in_c


@pytest.mark.parametrize("preview", [False, True])
def test_a_step_far_beyond_the_reach_of_an_axis_keeps_its_digits_in_single_precision(preview, tmp_path):
    axis(move_weight=1e-4)[0].export_c(tmp_path, precision="single", preview=preview)
    subprocess.run(["cc", *STRICT, "mpc.c", "mpc_test.c", "-lm"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("seed", range(10))
def test_the_size_is_foreseen_from_the_formulation(seed, precision, tmp_path):
    rng, preview = np.random.default_rng([5, seed]), bool(seed % 2)
    mpc = (random_task(rng, 10) if preview else random_controller(rng))[0]
    export = mpc.export_c(tmp_path, precision=precision, preview=preview)
    assert 1 <= exported_bytes(mpc.formulation, precision, preview) / export.total_bytes < 1.5


def test_the_stated_constants_are_those_that_the_compiler_stores(tmp_path):
    export = random_task(np.random.default_rng([3, 39]), 40)[0].export_c(tmp_path, precision="single")
    tables = re.findall(r"^static const (?:real|place) (\w+)\[", (tmp_path / "mpc.c").read_text(), re.MULTILINE)
    total = " + ".join(f"sizeof {name}" for name in tables)
    (tmp_path / "sum.c").write_text(
        f'#include "mpc.c"\ntypedef char same[{total} == {export.constant_bytes} ? 1 : -1];'
    )
    subprocess.run(["cc", "-c", "sum.c"], cwd=tmp_path, check=True)


def test_an_export_without_preview_says_so_and_is_no_larger_than_the_released_one(tmp_path):
    export = idc.MPC(PAIR, LIMITED).export_c(tmp_path)
    assert "export with preview" in str(export) and "_preview" not in (tmp_path / "mpc.h").read_text()
    assert export.constant_bytes <= 4856 and export.state_bytes <= 2200


def test_fewer_iterations_bound_the_time_and_keep_the_limits(tmp_path):
    compiled = Compiled(idc.MPC(PAIR, LIMITED), tmp_path, flags=["-DMPC_MAX_ITERATIONS=1"])
    status, u = compiled.step([0, 0], [50, -50])
    assert status == 1 and np.abs(u).max() == 0.4


@pytest.mark.parametrize("moves", [1, 3])
def test_the_smallest_controllers_compile_without_a_warning_when_optimised(moves, tmp_path):
    idc.MPC(idc.InnovationModel(0.9, 0.1, 1, 0, 0.3, 0.01, 1), idc.Objective(10, moves, u_max=1)).export_c(tmp_path)
    subprocess.run(["cc", *STRICT, "-O2", "-Wshadow", "-Wconversion", "-c", "mpc.c"], cwd=tmp_path, check=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
@pytest.mark.parametrize("cyclic", [0, 10])
def test_a_designed_axis_follows_its_path_in_single_precision_as_in_python(cyclic, tmp_path):
    """These are the designs that the tests of tasks hold against a tuned cascade."""
    rig = Axis(np.random.default_rng(0))
    path, mpc = rig.path(), rig.designed(cyclic, max_bytes=64_000).controller()
    compiled = Compiled(mpc, tmp_path, "single")
    in_c, in_python = (rig.error(law, path, cyclic) for law in (compiled.following(path), rig.following(mpc, path)))
    assert in_c == pytest.approx(in_python, rel=0.02) and compiled.export.total_bytes < 64_000
