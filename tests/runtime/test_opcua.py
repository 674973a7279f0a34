"""The runner against real OPC UA servers on loopback."""

import asyncio
import datetime
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import idcontrol as idc

pytest.importorskip("asyncua")
from asyncua import sync, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto import cert_gen, validator
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
MODEL = idc.InnovationModel(0.7, 0.6, 1, 0, 0.1, 1e-4, 1, 40, 20, input_names=["valve"], output_names=["level"])
SIGNALS = 'outputs = { level = "ns=2;s=level" }\ninputs = { valve = "ns=2;s=valve" }\n'
LIVE, TYPES = {"write": True, "period": 0}, ua.VariantType


def controller(**limits):
    return idc.MPC(MODEL, idc.Objective(8, move_weight=1, **{"u_min": 0, "u_max": 100} | limits))


class Server:
    """Its tags hold what was last written. `logins` lists the passwords that it has been sent."""

    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.endpoint = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
        self.folder, self.logins, self.before_a_request = folder, [], None

    def start(self, prepare=lambda server: None):
        self.server, self.nodes = sync.Server(), {}
        self.server.set_endpoint(self.endpoint)
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.server.aio_obj.iserver.set_user_manager(self)
        self.server.register_namespace("urn:plant")
        for name, value in {"level": 30.0, "valve": 44.0, "position": 44.0, "setpoint": 33.0, "on": True}.items():
            self.add(name, value)
        self.add("beat", 0, TYPES.Int16)
        for kind in (CallbackType.PreRead, CallbackType.PreWrite):
            self.server.aio_obj.subscribe_server_callback(kind, self.requested)
        prepare(self.server)
        self.server.start()
        return self

    def add(self, name, value, kind=None, writable=True, **options):
        node = self.nodes[name] = self.server.nodes.objects.add_variable(f"ns=2;s={name}", name, value, kind, **options)
        node.set_writable(writable)

    async def requested(self, event, _):
        if event.is_external and self.before_a_request:
            await self.before_a_request(event.request_params)

    def get_user(self, server, username=None, password=None, certificate=None):
        self.logins += [password] * bool(username)
        return User(role=UserRole.User) if password in (None, "right") else None

    def tags(self, text=SIGNALS, endpoint=None):
        (path := self.folder / "tags.toml").write_text(
            f'format_version = 1\nendpoint = "{endpoint or self.endpoint}"\n{text}'
        )
        return path


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("opcua")).start()
    server.add("text", "on")
    yield server
    server.server.stop()


@pytest.fixture
def server(running):
    running.logins, running.before_a_request = [], None
    running.nodes["level"].write_value(30.0), running.nodes["valve"].write_value(44.0)
    return running


def test_the_first_format_of_a_tag_file_runs(server):
    text = (Path(__file__).parents[1] / "samples" / "tags-1.toml").read_text().split("\n", 2)[2]
    result = idc.run(controller(du_max=0.5), server.tags(text), samples=3, **LIVE)
    assert (result.alarms, server.nodes["valve"].read_value(), server.nodes["beat"].read_value()) == ([], 45.5, 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('setpoints = { level = "ns=2;s=Setpoint" }', "BadNodeIdUnknown"),
        ('setpoints = { Level = "ns=2;s=setpoint" }', "Did you mean 'level'"),
        ('enabled = "ns=2;s=text"', "holds 'on'"),
        ('heartbeat = "ns=2;s=text"', "type String"),
        ('heartbeat = "ns=2;s=nothing"', "BadNodeIdUnknown"),
        ('heartbeat = "ns=2;s=valve"', "written twice"),
        ('enabled = "nsu=urn:other;s=on"', "no namespace 'urn:other'"),
    ],
)
def test_every_tag_is_checked_before_anything_is_written(server, text, words):
    with pytest.raises(idc.IdcontrolError, match=words):
        idc.run(controller(), server.tags(SIGNALS + text), 33, samples=3, **LIVE)
    assert server.nodes["valve"].read_value() == 44


def test_a_namespace_may_be_named_by_its_uri(server):
    with idc.OPCUA(server.tags(SIGNALS.replace("ns=2", "nsu=urn:plant"))) as plant:
        assert plant.read() == {"level": 30, "valve": 44}


@pytest.mark.parametrize(
    ("name", "start", "options", "expected"),
    [
        ("Float", 44.0, {"kind": TYPES.Float}, np.nextafter(np.float32(46.7), 0, dtype=np.float32)),
        ("Byte", 44, {"kind": TYPES.Byte}, 46),
        ("Number", 44.0, {"datatype": ua.NodeId(ua.ObjectIds.Number)}, 46.7),
        ("BaseDataType", 44.0, {"datatype": ua.NodeId(ua.ObjectIds.BaseDataType)}, 46.7),
    ],
)
def test_a_limit_holds_in_the_tags_own_type(server, name, start, options, expected):
    server.add(name, start, **options)
    idc.run(controller(u_max=46.7), server.tags(SIGNALS.replace("s=valve", f"s={name}")), 90, samples=2, **LIVE)
    assert float(expected) - 1e-9 < server.nodes[name].read_value() <= float(expected) <= 46.7


@pytest.mark.parametrize(
    ("kind", "last"), [("SByte", 300 - 256), ("Byte", 300 - 256), ("Boolean", False), ("UInt32", 300)]
)
def test_the_heartbeat_fits_its_tag(server, kind, last):
    server.add(f"beat{kind}", kind == "Boolean" or 0, TYPES[kind])
    with idc.OPCUA(server.tags(f'{SIGNALS}heartbeat = "ns=2;s=beat{kind}"')) as plant:
        plant.read()
        for count in (127, 128, 255, 256, 300):
            plant.heartbeat(count)
    assert server.nodes[f"beat{kind}"].read_value() == last


@pytest.mark.parametrize("critical", [[], ["spare"]])
def test_each_node_has_its_own_result_of_a_write(server, critical):
    server.add(name := f"locked{len(critical)}", 40.0, writable=False)
    model = MODEL.replace(B=[[0.6, 0.6]], D=0, u_op=[40, 40], input_names=["valve", "spare"])
    tags, log = server.tags(SIGNALS.replace('valve" }', f'valve", spare = "ns=2;s={name}" }}')), server.folder / name
    result = idc.run(
        idc.MPC(model, idc.Objective(8, du_max=0.1)), tags, 33, samples=8, log=log, critical=critical, **LIVE
    )
    rows, valve = pd.read_csv(log), server.nodes["valve"].read_value()
    assert (result.alarms[0].kind, result.alarms[0].signal) == ("refused", "spare") and (rows["spare"] == 40).all()
    assert rows["valve"].iloc[-1] == valve == pytest.approx(44.1 if critical else 44.8)
    assert rows["mode"].iloc[-1] == ("handed back" if critical else "control")


def test_an_old_value_counts_once_its_timestamp_moves(server):
    def stamp(hours):
        then = datetime.datetime.now(datetime.UTC) - datetime.timedelta(hours=hours)
        server.nodes["level"].write_value(ua.DataValue(ua.Variant(30.0), SourceTimestamp=then))

    stamp(24)
    with idc.OPCUA(server.tags()) as plant, idc.OPCUA(server.tags(SIGNALS + "max_age = 1e6")) as patient:
        assert np.isnan(plant.read()["level"]) and patient.read()["level"] == 30
        stamp(23.9)
        assert plant.read()["level"] == 30


def test_requests_keep_to_the_servers_limits(server):
    limits = [server.server.get_node(node) for node in (11705, 11707)]
    sizes = []

    async def count(request):
        sizes.append(len(getattr(request, "NodesToRead", None) or request.NodesToWrite))

    before, server.before_a_request = [node.read_value() or 0 for node in limits], count
    for node in limits:
        node.write_value(ua.Variant(1, TYPES.UInt32))
    try:
        with idc.OPCUA(server.tags(SIGNALS.replace('valve" }', 'valve", other = "ns=2;s=position" }'))) as plant:
            plant.read()
            plant.write({"valve": 45, "other": 44})
            assert plant.read() == {"level": 30, "valve": 45, "other": 44} and max(sizes) == 1
    finally:
        for node, value in zip(limits, before, strict=True):
            node.write_value(ua.Variant(value, TYPES.UInt32))


def test_a_slow_server_keeps_its_connection(server):
    async def dawdle(request):
        await asyncio.sleep(1.2)

    with idc.OPCUA(server.tags(SIGNALS + "timeout = 30.0")) as plant:
        plant.read()
        server.before_a_request = dawdle
        time.sleep(2.5)
        assert plant.read()["level"] == 30


@pytest.mark.parametrize("in_the_endpoint", [False, True])
def test_a_password_is_not_sent_in_plain_text_unasked_nor_twice_nor_shown(server, in_the_endpoint, monkeypatch):
    def tags(password, more=""):
        monkeypatch.setenv("PLANT_PASSWORD", password)
        if in_the_endpoint:
            return server.tags(SIGNALS + more, server.endpoint.replace("//", f"//mpc:{password}@"))
        return server.tags(f'{SIGNALS}user = "mpc"\npassword_variable = "PLANT_PASSWORD"\n{more}')

    with pytest.raises(idc.ArgumentError, match="plain text"):
        idc.run(controller(), tags("right"), samples=3, period=0)
    assert not server.logins
    assert idc.run(controller(), tags("right", "allow_plain_password = true"), samples=1, **LIVE).writes == 1
    with idc.OPCUA(tags("mistyped", "allow_plain_password = true")) as plant:
        for _ in range(3):
            with pytest.raises(idc.ArgumentError, match="rejected the login") as error:
                plant.read()
    assert server.logins == ["right", "mistyped"] and "mistyped" not in f"{error.value} {plant}"


def test_the_application_uri_is_that_of_the_certificate(tmp_path, monkeypatch):
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for name in ("server", "client"):
        files = tmp_path / f"{name}.pem", tmp_path / f"{name}.der"
        asyncio.run(cert_gen.setup_self_signed_certificate(*files, f"urn:plant:{name}", "localhost", uses, {}))

    def secure(server):
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        server.tloop.post(server.aio_obj.load_certificate(tmp_path / "server.der"))
        server.tloop.post(server.aio_obj.load_private_key(tmp_path / "server.pem"))
        checks = validator.CertificateValidatorOptions.BASIC_VALIDATION
        server.aio_obj.set_certificate_validator(validator.CertificateValidator(checks))

    monkeypatch.setenv("PLANT_PASSWORD", "right")
    server, security = Server(tmp_path).start(secure), f"Basic256Sha256,SignAndEncrypt,{files[1]},{files[0]}"
    login = f"{SIGNALS}timeout = 20.0\nuser = 'mpc'\npassword_variable = 'PLANT_PASSWORD'\nsecurity = '{security}"
    try:
        assert idc.run(controller(), server.tags(f"{login}'"), samples=2, **LIVE).writes == 2
        with pytest.raises(idc.ArgumentError, match="security cannot be used") as error:
            idc.run(controller(), server.tags(f"{login}::hunter2'"), samples=2, **LIVE)
        assert "hunter2" not in str(error.value)
    finally:
        server.server.stop()


def test_the_command_holds_its_setpoint_through_all_that_befalls_a_server_and_a_runner(tmp_path):
    """The tank moves on with each reading, so that nothing depends on the machine's pace."""
    server, rng, rows, state = Server(tmp_path), np.random.default_rng(0), [(30.0, 44.0)], {"fault": None}

    async def advance(request):
        if "level" in [item.NodeId.Identifier for item in getattr(request, "NodesToRead", ())]:
            valve = server.server.aio_obj.read_attribute_value(ua.NodeId("valve", 2)).Value.Value
            rows.append((rows[-1][0] + 0.3 * (2 * (valve - 29) - rows[-1][0]), valve))
            value = {"uncertain": 0.0, "frozen": 31.98}.get(state["fault"], rows[-1][0] + 0.01 * rng.normal())
            status = ua.StatusCode(0x40000000 * (state["fault"] == "uncertain"))
            await server.server.aio_obj.write_attribute_value(
                ua.NodeId("level", 2), ua.DataValue(ua.Variant(value), status)
            )
        assert not any(item.Value.SourceTimestamp for item in getattr(request, "NodesToWrite", ()))

    def wait(samples, fault=None):
        state["fault"], goal, end = fault, len(rows) + samples, time.monotonic() + 240
        while len(rows) < goal:
            assert time.monotonic() < end and runner.poll() is None
            time.sleep(0.01)

    controller().save(tmp_path / "mpc.json")
    server.start().tags(f'{SIGNALS}heartbeat = "ns=2;s=beat"')
    server.before_a_request = advance
    command = [sys.executable, "-m", "idcontrol", "run", "mpc.json", "tags.toml", "--write", "--period", "0.05"]
    runner = subprocess.Popen([*command, "--setpoint", "32"], cwd=tmp_path)
    try:
        wait(80)
        settled = len(rows)
        for fault in ("uncertain", None, "frozen", None):
            wait(30, fault)
        server.server.stop()
        server.start(lambda _: server.nodes["valve"].write_value(rows[-1][1]))
        wait(20)
        runner.kill(), runner.wait()
        runner = subprocess.Popen([*command, "--safe", "valve=29"], cwd=tmp_path)
        wait(30)
        log, held = pd.read_csv(tmp_path / "idcontrol-results" / "log.csv"), np.array(rows[settled:])
        if os.name == "posix":
            runner.send_signal(signal.SIGTERM)
            assert runner.wait(60) == 0 and server.nodes["valve"].read_value() == 29
    finally:
        runner.kill(), runner.wait()
        server.server.stop()
    assert np.abs(held - [32, 45]).max() < 0.2
    assert all(log["alarms"].str.contains(kind).any() for kind in ("bad status", "frozen", "connection"))
    assert log["time"].is_monotonic_increasing and log["mode"].iloc[-10:].eq("control").any()


APPLICATION = """format_version = 1
opcua.endpoint = "{}"
[signals.level]
role = "output"
max = 40
tags.value = "ns=2;s=level"
tags.setpoint = "ns=2;s=path"
tags.predicted = "ns=2;s=trend"
tags.target = "ns=2;s=target"
[signals.valve]
role = "input"
max_move = 0.5
tags = {{ value = "ns=2;s=valve", max = "ns=2;s=ceiling", enabled = "ns=2;s=remote", active = "ns=2;s=active" }}
"""


@pytest.fixture(scope="module")
def application(running):
    for name, value in {"path": [30.0, 30.0, 36.0], "trend": [0.0] * 10, "target": 0.0, "ceiling": 45.2}.items():
        running.add(name, value)
    running.add("remote", True), running.add("active", 0, TYPES.SByte)
    return APPLICATION.format(running.endpoint)


def test_an_application_names_the_tags_of_limits_switches_rows_and_the_plan(server, application):
    (file := server.folder / "unit.toml").write_text(application)
    value = {name: node.read_value for name, node in server.nodes.items()}
    idc.run(controller(), file, samples=2, period=0)
    assert value["trend"]() == [0] * 10 and value["valve"]() == 44
    assert not idc.run(mpc := controller(), file, samples=5, **LIVE).alarms
    assert (value["valve"](), value["active"](), mpc.plan.setpoint[1:3, 0].tolist()) == (45.2, 1, [30, 36])
    assert [*value["trend"](), value["target"]()] == [*mpc.plan.y[:, 0], *[mpc.plan.y[-1, 0]] * 2, *mpc.plan.y_final]
    server.nodes["remote"].write_value(False), server.nodes["valve"].write_value(41.0)
    assert idc.run(controller(), file, samples=3, **LIVE).writes == 0 and value["valve"]() == 41
    server.nodes["remote"].write_value(True)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("s=target", "s=valve", "written twice"),
        ("s=target", "s=ceiling", "is read for 'valve max', and would be overwritten"),
        ('"ns=2;s=target"', '"TT101"', "signals.level.tags.target: 'TT101' is no node id"),
        ('tags.value = "ns=2;s=level"', "", "signals.level.tags.value is missing"),
        ("s=level", "s=path", "Name one that holds a number"),
        ("s=target", "s=text", "type String"),
        ("opcua.endpoint", "name", "opcua.endpoint is missing"),
    ],
)
def test_an_applications_tags_are_checked_before_anything_is_written(server, application, old, new, words):
    (file := server.folder / "unit.toml").write_text(application.replace(old, new))
    with pytest.raises(idc.IdcontrolError, match=words):
        idc.run(controller(), file, samples=3, **LIVE)
    assert server.nodes["valve"].read_value() == 44


def test_a_new_model_goes_on_from_the_state_of_the_same_tags_only(server, tmp_path):
    options, other = (
        {"samples": 3, "state": tmp_path / "state", **LIVE},
        idc.MPC(MODEL.replace(B=0.7), idc.Objective(8)),
    )
    idc.run(controller(), server.tags(), 31, **options)
    with pytest.raises(idc.ArgumentError, match="another controller"):
        idc.run(other, server.tags(SIGNALS.replace("s=valve", "s=position")), **options)
    with pytest.warns(idc.IdcontrolWarning, match="another model"):
        idc.run(other, server.tags(), **options)
    assert other.plan.setpoint[0] == 31
