"""Controllers, plants and tests that are not the package's own."""

import shutil
import subprocess
import sys
import zipfile

import control
import numpy as np
import pytest

import idcontrol as idc

LAG = control.tf(2, [5, 1]).sample(1)
PI = control.tf([0.6, -0.5], [1, -1], 1)


def test_a_python_control_loop_is_what_python_control_says():
    plant = idc.Plant(LAG, u_op=3, y_op=10)
    run = idc.simulate_loop(PI, plant, np.full(40, 11.0), objective=idc.Objective(move_weight=2))
    y, u = (control.step_response(control.feedback(*pair), 39).y.ravel() for pair in ((PI * LAG, 1), (PI, LAG)))
    np.testing.assert_allclose(run.z[:, 0], 10 + y, atol=1e-10)
    assert run.cost == pytest.approx(np.mean((y - 1) ** 2 + 2 * np.diff(u, prepend=0) ** 2))
    loop = idc.analyze(PI, plant)
    assert loop.margins.phase[0] == pytest.approx(control.stability_margins(PI * LAG, method="poly")[1], rel=1e-3)
    assert not idc.analyze(20 * PI, plant).stable


def test_the_stationary_cost_of_a_continuous_controller_is_that_of_a_long_run():
    plant, pi = (
        idc.Plant(LAG, sensor_noise=0.1, disturbances=[idc.Disturbance("y1", 0.02)]),
        control.tf([5, 1], [10, 0]),
    )
    assert idc.analyze(pi, plant).stationary_cost == pytest.approx(
        idc.simulate_loop(pi, plant, np.zeros(30000)).cost, 0.05
    )


def test_the_actuators_keep_the_limits_and_manual_for_any_controller():
    class Greedy:
        def reset(self):
            self.told = []

        def step(self, y, setpoint, applied=None):
            self.told.append(applied[0])
            return 9

    greedy, trial = Greedy(), idc.Trial([0], 6, manual=[idc.Manual("u1", 2, 4)])
    run = idc.simulate_loop(greedy, idc.Plant(LAG), trial, objective=idc.Objective(u_max=3.5, du_max=1))
    assert run.u.ravel().tolist() == [1, 2, 2, 2, 3, 3.5] and greedy.told == [0, 1, 2, 2, 2, 3]
    with pytest.raises(idc.ArgumentError, match="no linear law"):
        idc.analyze(greedy, idc.Plant(LAG))


@pytest.mark.parametrize(
    "system", [control.ss(1, [[1, 2]], 1, 0), control.ss([[0, 1], [2, 0]], [[0], [1]], np.eye(2), 0)]
)
def test_a_shared_unstable_pole_is_one_mode(system):
    models = [idc.Plant(form, 0.1, sensor_noise=0.01).true_model for form in (system, control.tf(system))]
    np.testing.assert_allclose(*(np.sort(model.poles) for model in models))
    np.testing.assert_allclose(*(model.step_response(20) for model in models), atol=1e-9)


def test_a_shared_unstable_pole_behind_different_dead_times():
    matrix = idc.TransferMatrix(
        [[idc.Transfer(gain, [4, -1], delay)] for gain, delay in ((1, 0), (2, 2.5))], sensor_std=0.1
    )
    model, time = matrix.to_model(1.0), np.arange(12.0)
    assert np.sum(np.abs(model.poles) > 1) == 1
    np.testing.assert_allclose(model.step_response(12)[:, 1, 0], 2 * np.expm1(np.maximum(time - 2.5, 0) / 4), atol=1e-9)
    assert idc.simulate_loop(idc.MPC(model, idc.Objective(15)), matrix, np.zeros((400, 2))).cost < 1


@pytest.mark.parametrize("signal", ["chirp", "multisine"])
def test_a_signal_fills_its_band_and_keeps_its_amplitude(signal):
    plant = idc.Plant(idc.TransferMatrix([[idc.Transfer.lags(1, 3), idc.Transfer.lags(2, 4)]]), 1)
    u = idc.Experiment(2000, signal, [1, 3], hold=5).run(plant).u
    power = np.abs(np.fft.rfft(u, axis=0)) ** 2
    np.testing.assert_allclose(np.abs(u).max(axis=0), [1, 3], rtol=1e-3)
    assert (power[:220].sum(axis=0) > 0.99 * power.sum(axis=0)).all() and (
        power[100:200].sum(axis=0) > 0.1 * power.sum(axis=0)
    ).all()


def test_a_given_signal_at_the_input_or_the_setpoint_of_any_loop():
    plant, signal = idc.Plant(LAG, y_op=4), np.repeat([0.0, 1, -1], 30)
    np.testing.assert_array_equal(idc.Experiment(signal=signal).run(plant).u[:, 0], signal)
    for at, path in (("input", control.feedback(LAG, PI)), ("setpoint", control.feedback(LAG * PI))):
        y = idc.Experiment(signal=signal, controller=PI, at=at).run(plant).y[:, 0]
        np.testing.assert_allclose(y, 4 + control.forced_response(path, U=signal).y.ravel(), atol=1e-10)
    mpc = idc.MPC(plant.true_model, idc.Objective(10))
    assert idc.Experiment(signal=signal, controller=mpc, at="setpoint").run(plant).y[59] == pytest.approx(5, abs=1e-3)


FMU_SOURCE = """
#include <math.h>
#include <stdlib.h>
void *fmi2Instantiate(void) { return calloc(2, sizeof(double)); }
void fmi2FreeInstance(void *unit) { free(unit); }
int fmi2SetReal(double *unit, const unsigned *which, size_t n, const double *value) { unit[*which] = *value; return 0; }
int fmi2GetReal(double *unit, const unsigned *which, size_t n, double *value) { *value = unit[*which]; return 0; }
int fmi2DoStep(double *unit, double now, double dt) { unit[1] += expm1(-dt / 5) * (unit[1] - 2 * unit[0]); return 0; }
"""
FMU_REST = """GetTypesPlatform GetVersion SetDebugLogging SetupExperiment EnterInitializationMode ExitInitializationMode
Terminate Reset GetInteger GetBoolean GetString SetInteger SetBoolean SetString GetFMUstate SetFMUstate FreeFMUstate
SerializedFMUstateSize SerializeFMUstate DeSerializeFMUstate GetDirectionalDerivative SetRealInputDerivatives
GetRealOutputDerivatives CancelStep GetStatus GetRealStatus GetIntegerStatus GetBooleanStatus GetStringStatus"""
FMU_DESCRIPTION = """<fmiModelDescription fmiVersion="2.0" modelName="lag" guid="lag">
<CoSimulation modelIdentifier="lag"/><ModelVariables>
<ScalarVariable name="valve" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
<ScalarVariable name="level" valueReference="1" causality="output"><Real/></ScalarVariable>
</ModelVariables><ModelStructure><Outputs><Unknown index="2"/></Outputs></ModelStructure></fmiModelDescription>"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="the test compiles its FMU for Linux")
def test_an_fmu_is_a_plant_in_workers_and_in_the_cache(tmp_path):
    pytest.importorskip("fmpy")
    source = FMU_SOURCE + "".join(f"int fmi2{name}(void) {{ return 0; }}\n" for name in FMU_REST.split())
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-lm", "-o", tmp_path / "lag.so"], input=source.encode(), check=True
    )
    with zipfile.ZipFile(tmp_path / "lag.fmu", "w") as unit:
        unit.writestr("modelDescription.xml", FMU_DESCRIPTION)
        unit.write(tmp_path / "lag.so", "binaries/linux64/lag.so")
    plant, test = idc.Plant(tmp_path / "lag.fmu", 1, sensor_noise=0.01), idc.Experiment(100, hold=3)
    assert (plant.input_names, plant.output_names) == (("valve",), ("level",))
    np.testing.assert_allclose(test.run(plant).y, test.run(idc.Plant(LAG, sensor_noise=0.01)).y, atol=1e-12)
    study = idc.Scenario("fmu", plant, test, idc.Objective(10), idc.Trial([1], 30), [idc.Candidate("a", idc.OE(1, 1))])
    first, again = (idc.compare(study, 2, jobs=2, cache=tmp_path / "runs") for _ in range(2))
    assert first.runs.equals(again.runs) and first.table["cost"][0] < 0.1 and len(list(tmp_path.glob("runs/*"))) == 1
