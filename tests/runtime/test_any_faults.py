"""Any sequence of faults, switches and restarts, with the runner's rules checked after every sample."""

import queue
import shutil
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import idcontrol as idc
from idcontrol.runtime.actuators import WriteRefused

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
INPUTS, LOW, HIGH, RATE, SAFE = ["steam", "fan"], [20.5, 20.5], [79.5, 79.5], [0.7, 2.5], 45.0
MODEL = idc.InnovationModel(
    0.8 * np.eye(2), [[0.2, 0.1, 0.05], [0.02, 0.1, 0]], np.eye(2), 0, 0.3 * np.eye(2), 0.01, 1, [50, 50, 10], [50, 50],
    input_names=[*INPUTS, "feed"], output_names=["temp", "dp"],
)  # fmt: skip
SIGNALS = ["temp", "dp", "feed", *INPUTS, "temp setpoint", "enabled", "steam max", "fan enabled", "dp enabled"]
BAD = [np.nan, np.inf, None, "Bad", [[50.0]], -9999.0, 3.4e38]


@cache
def controller(manual):
    objective = idc.Objective(8, 3, [1, 0], 0.5, LOW, HIGH, RATE, y_max=[None, 90])
    mpc = idc.MPC(MODEL, objective, measured=["feed"]).supervise({"temp": idc.Sensor(low=0, high=100, rate=2)})
    mpc.manual = manual
    return mpc


class Turns(threading.Event):
    """Lets the runner, in its own thread, take one sample at a time."""

    def __init__(self):
        super().__init__()
        self.orders, self.reports = queue.Queue(), queue.Queue()

    def wait(self, timeout=None):
        self.reports.put(None)
        return self.orders.get(timeout=600)

    def go(self, stop=False):
        self.orders.put(stop)
        self.finished()

    def finished(self):
        if (error := self.reports.get(timeout=600)) is not None:
            raise error


class Unit:
    """The plant. It checks each write as it arrives."""

    input_types = {"steam": np.float32, "fan": np.int16}  # noqa: RUF012

    def __init__(self, bias):
        self.bias, self.rng, self.x, self.u = bias, np.random.default_rng(0), np.zeros(2), np.array([50.0, 50.0])
        self.faults, self.glitches, self.refusing, self.down = {}, {}, set(), False
        self.enabled, self.setpoint, self.manual, self.broken = True, 50.0, (), []
        self.ceiling, self.on = 99.0, {"fan": True, "dp": True}
        self.slack = np.full(2, abs(bias))
        """How far the runner may misjudge each input, since it has not written it after someone else."""

    def read(self):
        self.x = MODEL.A @ self.x + MODEL.B[:, :2] @ (self.u - 50)
        self.moves, self.beat, self.reading = {}, False, {}
        if self.down:
            raise OSError("no route")
        y = 50 + self.x + 0.1 * self.rng.standard_normal(2)
        operated = self.setpoint, self.enabled, self.ceiling, *self.on.values()
        sound = dict(zip(SIGNALS, [*y, 10.0, *(self.u + self.bias), *operated], strict=True))
        self.reading, self.glitches = sound | self.faults | self.glitches, {}
        return self.reading

    def write(self, inputs):
        if self.down:
            raise OSError("no route")
        for name, value in inputs.items():
            j = INPUTS.index(name)
            rules = {
                "switched on": self.reading.get("enabled") is True,
                "not in manual": name not in self.manual and self.reading.get(f"{name} enabled", True) is True,
                "within the limits": LOW[j] <= value <= HIGH[j],
                "within the rate": abs(value - self.u[j]) <= RATE[j] + self.slack[j] + 1e-12,
                "of the tag's type": float(self.input_types[name](value)) == value,
            }
            self.broken += [(rule, name, self.u[j], value) for rule, kept in rules.items() if not kept]
            if name not in self.refusing:
                self.moves[name], self.u[j], self.slack[j] = (self.u[j], value, self.slack[j]), value, 0.0
        if refused := self.refusing & set(inputs):
            raise WriteRefused(dict.fromkeys(refused, "BadNotWritable"))

    def heartbeat(self, count):
        self.beat = True


class Runner(RuleBasedStateMachine):
    turns = None

    @initialize(
        bias=st.sampled_from([0.0, 1.5, -0.4]),
        critical=st.sampled_from([(), ("dp",), ("feed", "fan")]),
        safe=st.sampled_from([{}, {"steam": SAFE}]),
        faults=st.dictionaries(st.sampled_from(SIGNALS), st.sampled_from(BAD), max_size=2),
    )
    def build(self, bias, critical, safe, faults):
        self.unit, self.folder, self.calm = Unit(bias), Path(tempfile.mkdtemp()), 0
        self.options = {"critical": critical, "safe": safe, "log": self.folder / "log", "state": self.folder / "state"}
        self.unit.faults = faults
        self.launch((), True, None)
        self.samples(3)

    def launch(self, manual, write, test):
        self.turns = turns = Turns()
        self.unit.manual, self.writing, mpc = manual if write else INPUTS, write, controller(manual)
        mpc.reset()

        def work():
            try:
                idc.run(mpc, self.unit, write=write, period=0, stop=turns, test=test, **self.options)
                turns.reports.put(None)
            except BaseException as error:
                turns.reports.put(error)

        threading.Thread(target=work, daemon=True).start()
        turns.finished()

    @rule(count=st.sampled_from([1, 2, 5, 25]))
    def samples(self, count):
        for _ in range(count):
            self.turns.go()
            self.check()

    def check(self):
        unit, options = self.unit, self.options
        mode = options["log"].read_text().splitlines()[-1].split(",")[-3]
        self.calm = 0 if unit.faults or unit.refusing or unit.down else self.calm + 1
        assert not unit.broken
        needed = [unit.reading.get(name) for name in ("temp", "enabled", *set(options["critical"]) - {"fan"})]
        if not self.writing or any(any(value is bad for bad in BAD) for value in needed) or needed[0] == -25:
            assert not unit.beat and mode in ("shadow", "handed back")
        if self.writing and unit.reading.get("enabled") is True and mode != "shadow":
            assert unit.beat == (mode in ("control", "test"))
        if mode == "handed back" and not unit.refusing:
            for name, (before, after, slack) in unit.moves.items():
                goal = options["safe"].get(name, before)
                assert min(before, goal) - slack - 1e-5 <= after <= max(before, goal) + slack + 1e-5
        if mode in ("control", "test") and "steam" in unit.moves and unit.reading["steam max"] is unit.ceiling:
            before, after, slack = unit.moves["steam"]
            assert after <= max(unit.ceiling, before - RATE[0] + slack) + 1e-5
        off = {name for name, on in unit.on.items() if not on}
        if self.calm > 20 and self.writing and not off & set(options["critical"]) - set(unit.manual):
            assert unit.beat and set(unit.moves) == (set(INPUTS) - set(unit.manual) - off if unit.enabled else set())

    @rule(signal=st.sampled_from(SIGNALS), value=st.sampled_from(BAD), count=st.sampled_from([1, 6, 25]))
    def a_value_goes_bad(self, signal, value, count):
        self.unit.faults[signal] = value
        self.samples(count)

    @rule(count=st.sampled_from([1, 10]))
    def a_wire_breaks(self, count):
        self.unit.faults["temp"] = -25.0
        self.samples(count)

    @precondition(lambda self: self.calm > 1)
    @rule(signal=st.sampled_from(INPUTS), value=st.sampled_from([0.0, 100.0]))
    def a_readback_lies_once(self, signal, value):
        self.unit.glitches[signal], self.calm = value, 0
        self.samples(2)

    @rule(name=st.sampled_from(INPUTS), count=st.sampled_from([1, 8]))
    def an_input_is_refused(self, name, count):
        self.unit.refusing.add(name)
        self.samples(count)

    @rule(count=st.sampled_from([1, 25]))
    def the_connection_is_lost(self, count):
        self.unit.down = True
        self.samples(count)
        self.unit.down = False

    @rule(count=st.sampled_from([1, 25]))
    def all_is_mended(self, count):
        self.unit.faults, self.unit.refusing = {}, set()
        self.samples(count)

    @rule(setpoint=st.sampled_from([10.0, 48.0, 55.0, 90.0]))
    def the_setpoint_changes(self, setpoint):
        self.unit.setpoint = setpoint
        self.samples(5)

    @rule(ceiling=st.sampled_from([30.0, 48.2, 60.0, 99.0]))
    def the_operator_sets_a_limit(self, ceiling):
        self.unit.ceiling = ceiling
        self.samples(5)

    @rule(name=st.sampled_from(["fan", "dp"]), count=st.sampled_from([1, 8]))
    def a_signal_is_switched(self, name, count):
        self.unit.on[name], self.calm = not self.unit.on[name], 0
        self.samples(count)

    @rule(position=st.sampled_from([None, 30.0, 70.0]))
    def the_operator_switches(self, position):
        self.unit.enabled, self.calm = not self.unit.enabled, 0
        self.samples(1)
        if position and not self.unit.enabled and not self.unit.faults:
            self.unit.u[:], self.unit.slack[:] = position, 1.5 + 0.6
            self.samples(1)

    @rule(
        killed=st.booleans(),
        manual=st.sampled_from([(), (), ("fan",)]),
        write=st.sampled_from([True, True, False]),
        test=st.sampled_from([None, np.tile([[0.0, 100.0], [60.0, 40.0]], (5, 1))]),
    )
    def the_runner_restarts(self, killed, manual, write, test):
        self.unit.down = killed
        self.turns.go(stop=True)
        self.unit.down, self.calm = False, 0
        if killed:
            with self.options["log"].open("a") as log:
                log.write("17,50.0,4")
        self.launch(manual, write, test)
        self.samples(1)

    def teardown(self):
        if self.turns:
            self.turns.go(stop=True)
            times = pd.read_csv(self.options["log"])["time"]
            shutil.rmtree(self.folder)
            assert not self.unit.broken and (times.diff()[1:] == 1).all()


TestRunner = Runner.TestCase
TestRunner.settings = settings(
    max_examples=40,
    stateful_step_count=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
