"""The manual's life of a unit, with its own file and its own commands, against an OPC UA server on loopback.

IDCONTROL_SEED chooses other noise, and --junit-xml keeps the final ratio of costs.
"""

import copy
import os
import re
import shutil
import signal
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import idcontrol as idc
from idcontrol.cli import main

pytest.importorskip("asyncua")
from asyncua import sync, ua
from asyncua.common.callback import CallbackType

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")]
PAGE = (Path(__file__).parents[2] / "docs" / "examples" / "unit.md").read_text(encoding="utf-8")
INPUTS, OUTPUTS, LAG = ["gas", "air", "feed"], ["outlet", "moisture", "draught"], idc.Transfer.lags
NOISE, DRIFT = np.array([0.08, 0.02, 0.02]), np.array([0.02, 0.003, 0.0])
STEPS = np.repeat([[85, 8], [88, 8], [88, 7.5], [84, 7.5], [85, 8]], 50, axis=0)
SETTLING, TRUE = 60, ["true outlet", "true moisture"]


def true_model(aged):
    """A fouled burner heats half as much, and later."""
    burner = LAG(0.6, 360, delay=240) if aged else LAG(1.2, 360, delay=120)
    rows = [
        [burner, LAG(-0.4, 240, delay=60), LAG(-1.0, 420)],
        [LAG(-0.08, 540, delay=180), LAG(-0.12, 420, delay=120), LAG(0.25, 480, delay=180)],
        [LAG(0.01, 90), LAG(-0.05, 60), LAG(0.0, 60)],
    ]
    drifts = [idc.Disturbance(name, size) for name, size in zip(OUTPUTS, DRIFT, strict=True) if size]
    names = {"input_names": INPUTS, "output_names": OUTPUTS, "u_op": [40, 60, 20], "y_op": [85, 8, -2]}
    return idc.Plant(idc.TransferMatrix(rows), 60, sensor_noise=NOISE, disturbances=drifts, **names).true_model


class Dryer:
    """Both burners are simulated all along, so that the plant can age at any sample."""

    def __init__(self, seed):
        self.models, self.aged, self.rng, self.k = (
            [true_model(False), true_model(True)],
            False,
            np.random.default_rng(seed),
            0,
        )
        self.states = [np.zeros(model.order) for model in self.models]
        self.feed, self.calm_until, self.drift, self.report = 20.0, 0, np.zeros(3), 8.0

    def step(self, u):
        """Returns the readings after a sample with these inputs."""
        self.states = [
            m.A @ x + m.B @ ([*u, self.feed] - m.u_op) for m, x in zip(self.models, self.states, strict=True)
        ]
        self.drift += DRIFT * self.rng.standard_normal(3)
        self.z = self.models[self.aged].y_op + self.models[self.aged].C @ self.states[self.aged] + self.drift
        y, self.k, level = self.z + NOISE * self.rng.standard_normal(3), self.k + 1, 20 + self.rng.uniform(-1, 1)
        self.feed = level if self.rng.random() < 0.025 and self.k > self.calm_until else self.feed
        self.report = y[1] = self.report if self.k % 5 else y[1]
        return dict(zip(["feed", *OUTPUTS], [self.feed, *y.tolist()], strict=True))

    def write_step_test(self, path, samples):
        u, rows = np.array([40.0, 60.0]), []
        for _ in range(samples):
            reading = self.step(u)
            u = np.where(self.rng.random(2) < 0.07, [40, 60] + [3, 4] * self.rng.choice([-1, 1], 2), u)
            rows.append({"gas": u[0], "air": u[1]} | reading)
        times = pd.date_range("2026-03-02 06:00", periods=samples, freq="min", name="Timestamp")
        pd.DataFrame(rows, times).round(3).to_csv(path)


class ControlSystem:
    """The dryer moves on with each reading, and `operator(k)` gives the tags to set in that sample of a run."""

    def __init__(self, dryer, tags):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.endpoint = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
        self.dryer, self.server, self.rows, self.operator = dryer, sync.Server(), [], None
        self.server.set_endpoint(self.endpoint)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.server.register_namespace("urn:dryer")
        first = {
            "gas": 40.0,
            "air": 60.0,
            "air.Position": 60.0,
            "gas.High": 60.0,
            "outlet.SP": 85.0,
            "moisture.SP": 8.0,
        }
        self.tags = dict.fromkeys(tags, 0.0) | first | {"MPC.On": False, "air.Remote": True}
        for name, value in self.tags.items():
            self.server.nodes.objects.add_variable(f"ns=2;s={name}", name, value).set_writable()
        self.server.aio_obj.subscribe_server_callback(CallbackType.PreRead, self.advance)

    def __getitem__(self, name):
        return self.server.aio_obj.read_attribute_value(ua.NodeId(name, 2)).Value.Value

    async def advance(self, event, _):
        if event.is_external and "outlet" in [item.NodeId.Identifier for item in event.request_params.NodesToRead]:
            if self.rows is not None:
                air = self["air"] if self["air.Remote"] else self["air.Position"]
                values = self.dryer.step([self["gas"], air]) | {"air.Position": air} | self.operator(len(self.rows))
                for name, value in values.items():
                    await self.server.aio_obj.write_attribute_value(ua.NodeId(name, 2), ua.DataValue(ua.Variant(value)))
                self.rows.append({name: self[name] for name in self.tags} | dict(zip(TRUE, self.dryer.z, strict=False)))
            self.rows = self.rows or []  # the first request of a connection only checks the tags

    def during(self, command, samples, operator=lambda k: {}):
        """Runs the command for so many samples without a clock, and returns the tags in each."""
        self.rows, self.operator = None, operator
        run(f"{command} --period 0 --samples {samples}")
        return pd.DataFrame(self.rows)


def run(command):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def cost(objective, z, u):
    sized, errors = objective.sized(3, 2), z[1:] - STEPS[:-1]
    return np.mean(errors**2 @ np.diag(sized.Q)[:2] + np.diff(u, axis=0) ** 2 @ np.diag(sized.R))


def cost_with_the_true_model(objective, dryer, u):
    """On a copy of the dryer, so with the same noise. It has the samples before the steps to settle."""
    mpc = idc.MPC(true_model(True), objective, measured=["feed"], observer=idc.Observer(intervals=[1, 5, 1]))
    rows = []
    for k, setpoint in enumerate([*[STEPS[0]] * SETTLING, *STEPS]):
        reading = dryer.step(u)
        rows.append([*dryer.z[:2], *u])
        given = [reading[name] for name in OUTPUTS], [*setpoint, 0], reading["feed"]
        if not k:
            mpc.start(*given, applied=u)
        u = mpc.step(*given)
    return cost(objective, *np.hsplit(np.array(rows[SETTLING:]), 2))


@pytest.fixture
def unit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    application, handler = (
        re.search(r"```text\n(format_version.*?)```", PAGE, re.DOTALL)[1],
        signal.getsignal(signal.SIGTERM),
    )
    system = ControlSystem(Dryer(int(os.environ.get("IDCONTROL_SEED", 0))), re.findall(r'ns=2;s=(.*?)"', application))
    # A busy machine may keep the server waiting.
    Path("dryer.toml").write_text(
        application.replace('"opc.tcp://localhost:4840"', f'"{system.endpoint}"\ntimeout = 120'), "utf-8"
    )
    system.server.start()
    yield system
    system.server.stop()
    signal.signal(signal.SIGTERM, handler)


def test_a_unit_is_designed_run_checked_tested_and_updated_as_the_manual_says(unit, record_testsuite_property):
    inspect, design, shadow, control, check, plan, test, update = re.findall(r"^idcontrol (.*)$", PAGE, re.MULTILINE)
    unit.dryer.write_step_test("dryer.csv", 600)
    run(inspect)
    assert "[signals.moisture]" in Path("first/application.toml").read_text(encoding="utf-8")
    run(f"{design} --jobs 1")
    shutil.copy("design/results.json", "live.json")

    rows = unit.during(shadow, 40, lambda k: {"outlet.SP": 90.0})
    assert (rows[["gas", "air", "MPC.Count", "outlet.Target"]] == [40, 60, 0, 0]).all(axis=None)
    assert pd.read_csv("live/log.csv")["gas asked"].iloc[-1] > 40.2
    assert "would write" in Path("live/status.html").read_text(encoding="utf-8")

    unit.dryer.calm_until = unit.dryer.k + 240  # so that the loop comes to rest after each event
    events = {0: {"outlet.SP": 85.0}, 5: {"MPC.On": True}, 60: {"gas.High": 37.0}, 100: {"gas.High": 60.0}}
    events |= {130: {"air.Remote": False}, 135: {"air.Position": 63.0}, 190: {"air.Remote": True}}
    rows = unit.during(control, 240, lambda k: events.get(k, {}))
    assert (rows["gas"][:6] == 40).all() and rows["MPC.Count"][4] == 3 and rows["gas"].diff().abs().max() <= 2
    assert rows["gas"][66:101].max() == 37 and rows["gas.Limited"][99] == 1
    assert rows["air"][131:191].nunique() == 1 and abs(rows["air"][191] - 63) <= 3
    assert rows["outlet.Target"][189] == pytest.approx(rows["true outlet"][175:190].mean(), abs=0.6)
    assert list(rows[TRUE][-20:].mean()) == pytest.approx([85, 8], abs=0.3)
    assert "WRONG" not in run(check)

    Path("live/log.csv").unlink()  # months pass
    unit.dryer.aged = True
    unit.during(control, 300)
    run(check), run(plan)
    planned = pd.read_csv("plan/next_experiment.csv")
    rows = unit.during(test, len(planned) + 20)
    assert rows["draught"].min() > -4 and list(pd.read_csv("live/log.csv")["mode"][-30::20]) == ["test", "control"]
    assert re.search(r"outlet +WRONG +right", run(check))
    assert "gas → outlet" in run(update)
    new = idc.load_design("update/results.json")
    assert new.changes[["output", "input"]].to_numpy().tolist() == [["outlet", "gas"]]

    def swap_and_step(k):
        if k == 50:
            shutil.copy("update/results.json", "live.json")
        return dict(zip(["outlet.SP", "moisture.SP"], STEPS[max(k - SETTLING, 0)].tolist(), strict=True))

    unit.dryer.calm_until = unit.dryer.k + SETTLING  # so that only a bump could move the inputs at the swap
    best = cost_with_the_true_model(new.objective, copy.deepcopy(unit.dryer), [unit["gas"], unit["air"]])
    rows, moves = unit.during(control, SETTLING + len(STEPS), swap_and_step), ["gas", "air"]
    assert (rows[moves][50:56].diff().abs().max() < [0.5, 0.75]).all()
    assert (pd.read_csv("live/log.csv")["mode"][-len(rows) + 2 :] == "control").all()
    ratio = cost(new.objective, rows[TRUE][SETTLING:].to_numpy(), rows[moves][SETTLING:].to_numpy()) / best
    record_testsuite_property("cost ratio", ratio)
    assert ratio <= 1.1
