"""A controller on a clock, against an object and against an OPC UA server on loopback."""

import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
MODEL = idc.InnovationModel(0.7, 0.6, 1, 0, 0.1, 1e-4, 1, 40, 20, input_names=["valve"], output_names=["level"])


def controller(**limits):
    return idc.MPC(MODEL, idc.Objective(8, move_weight=1, u_min=0, u_max=100, **limits))


class Tank:
    """At rest away from the model's operating point. It moves on with each reading, and `events` change those."""

    def __init__(self, events=None):
        self.level, self.valve, self.events, self.rng = 30.0, 44.0, events or {}, np.random.default_rng(0)
        self.rows, self.written = [], []

    def advance(self):
        self.level += 0.3 * (2 * (self.valve - 29) - self.level)
        self.rows.append((self.level, self.valve))
        return self.level + 0.01 * self.rng.normal()

    def read(self):
        return {"level": self.advance(), "valve": self.valve} | self.events.get(len(self.rows) - 1, dict)()

    def write(self, inputs):
        self.valve = inputs["valve"]
        self.written.append(len(self.rows) - 1)


def test_it_only_shadows_until_it_is_told_to_write():
    tank, mpc = Tank(), controller()
    assert idc.run(mpc, tank, 33, samples=60, period=0).writes == 0 == len(tank.written) == len(mpc.alarms)


def test_a_switch_a_bad_value_and_a_lost_connection_each_hold_the_input():
    def lost():
        raise OSError("no route")

    tank = Tank(
        {3: lambda: {"enabled": False}, 5: lambda: {"level": np.nan}, 7: lost, 9: lambda: {"level setpoint": 31}}
    )
    result = idc.run(controller(), tank, write=True, samples=60, period=0)
    assert sorted(set(range(60)) - set(tank.written)) == [3, 5, 7]
    assert [(alarm.kind, alarm.sample) for alarm in result.alarms if not alarm.cleared] == [
        ("bad status", 5),
        ("connection", 7),
    ]
    assert np.abs(np.array(tank.rows[:9]) - [30, 44]).max() < 0.05 and tank.level == pytest.approx(31, abs=0.05)


def test_an_overrun_writes_nothing_stale(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("idcontrol.runtime.runner.time.monotonic", lambda: clock[0])

    class Stop(threading.Event):
        def wait(self, seconds):
            clock[0] += seconds

    tank = Tank({4: lambda: clock.__setitem__(0, clock[0] + 2.5) or {}})
    result = idc.run(controller(), tank, write=True, samples=10, stop=Stop())
    assert (result.samples, result.writes, result.alarms[0].kind) == (10, 8, "overrun") and 4 not in tank.written


def test_a_later_run_goes_on_from_the_state_and_the_log_is_a_record(tmp_path):
    tank, files = Tank(), {"log": tmp_path / "log.csv", "state": tmp_path / "state.json", "write": True, "period": 0}
    setpoints = 30 + np.random.default_rng(1).normal(size=20)
    idc.run(controller(), tank, lambda k: setpoints[k // 11], samples=200, **files)
    idc.run(controller(), tank, samples=50, **files)
    unbroken = Tank()
    idc.run(controller(), unbroken, lambda k: setpoints[min(k, 199) // 11], samples=250, write=True, period=0)
    np.testing.assert_allclose(tank.rows, unbroken.rows, atol=1e-9)
    data = idc.read_data(tmp_path / "log.csv", "valve", "level", "time")
    np.testing.assert_array_equal(data.u[:-1, 0], np.array(tank.rows)[1:, 1])
    assert data.dt == 1 and idc.check_loop(controller(), tmp_path / "log.csv").pairs["verdict"].item() == "right"


def test_a_planned_test_is_played_within_the_output_limits():
    tank, test = Tank(), 44 + np.repeat([-1.0, 3, -1, 3], 15)
    result = idc.run(controller(y_max=33), tank, test=test, write=True, samples=90, period=0)
    level, valve = np.transpose(tank.rows)
    assert (valve[1:16] == 43).all() and 32 < level.max() < 33.01 and level[-1] == pytest.approx(30, abs=0.05)
    assert result.alarms[0].kind == "test limit"


class Server:
    """The tank behind OPC UA. It moves on with each heartbeat, so that no test depends on the machine's pace."""

    def __init__(self, port):
        self.endpoint, self.tank, self.fault, self.stamped = f"opc.tcp://127.0.0.1:{port}", Tank(), None, False

    def start(self):
        from asyncua import sync, ua
        from asyncua.common.callback import CallbackType

        self.ua, self.server = ua, sync.Server()
        self.server.set_endpoint(self.endpoint)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        kinds = {"level": ua.VariantType.Double, "valve": ua.VariantType.Float, "beat": ua.VariantType.Int16}
        for (name, kind), value in zip(kinds.items(), (self.tank.level, self.tank.valve, 0), strict=True):
            self.server.nodes.objects.add_variable(f"ns=1;s={name}", name, value, kind).set_writable()
        self.server.aio_obj.subscribe_server_callback(CallbackType.PreWrite, self.written)
        self.server.start()

    async def written(self, event, _):
        ua = self.ua
        for item in event.request_params.NodesToWrite if event.is_external else ():
            self.stamped |= item.Value.SourceTimestamp is not None
            if item.NodeId.Identifier == "valve":
                self.tank.write({"valve": item.Value.Value.Value})
                continue
            level, status = self.tank.advance(), ua.StatusCode(0x40000000 * (self.fault == "uncertain"))
            value = ua.DataValue(ua.Variant({"uncertain": 0.0, "frozen": 31.98}.get(self.fault, level)), status)
            await self.server.aio_obj.write_attribute_value(ua.NodeId("level", 1), value)

    def wait(self, samples, fault=None):
        self.fault, goal, end = fault, len(self.tank.rows) + samples, time.monotonic() + 120
        while len(self.tank.rows) < goal:
            assert time.monotonic() < end
            time.sleep(0.01)


@pytest.mark.slow
def test_the_loop_holds_its_setpoint_through_all_that_befalls_a_server_and_a_runner(tmp_path):
    pytest.importorskip("asyncua")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        plant = Server(probe.getsockname()[1])
    controller().save(tmp_path / "mpc.json")
    (tmp_path / "tags.toml").write_text(
        f'format_version = 1\nendpoint = "{plant.endpoint}"\nheartbeat = "ns=1;s=beat"\n'
        'outputs = { level = "ns=1;s=level" }\ninputs = { valve = "ns=1;s=valve" }\n'
    )
    command = [sys.executable, "-m", "idcontrol", "run", "mpc.json", "tags.toml", "--write", "--period", "0.05"]
    plant.start()
    runner = subprocess.Popen([*command, "--setpoint", "32"], cwd=tmp_path)
    try:
        plant.wait(60)
        settled = len(plant.tank.rows)
        for fault in ("uncertain", None, "frozen", None):
            plant.wait(20, fault)
        plant.server.stop()
        plant.start()
        plant.wait(20)
        runner.kill()
        runner.wait()
        runner = subprocess.Popen(command, cwd=tmp_path)
        plant.wait(30)
    finally:
        runner.kill()
        runner.wait()
        plant.server.stop()
    assert np.abs(np.array(plant.tank.rows[settled:]) - [32, 45]).max() < 0.15 and not plant.stamped
    log = pd.read_csv(tmp_path / "idcontrol-results" / "log.csv")
    assert all(log["alarms"].str.contains(kind).any() for kind in ("bad status", "frozen", "connection"))
    assert log["time"].is_monotonic_increasing and log["mode"].iloc[-10:].eq("control").any()
