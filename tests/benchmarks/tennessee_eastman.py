"""`design` on the Tennessee Eastman process, above its base layer of PI loops, against each candidate in hindsight.

    pip install -e ".[bench]" && python tests/benchmarks/tennessee_eastman.py [--seed N] [--each] [CHOICE ...]

The simulator is the tep-studio package by Khalid (BSD 3-Clause). It wraps the process of Downs and Vogel (1993) as
revised by Bathelt, Ricker and Jelali (2015), with the decentralised control of Ricker (1996).
"""

import argparse
import dataclasses
import time
import warnings

import numpy as np
from joblib import Memory, Parallel, delayed

import idcontrol as idc

SAMPLE_TIME, BASE_LAYER_STEPS = 0.1, 100  # hours; and steps of the PI loops in each sample
# How far each setpoint of the base layer moves in the test. The controller may go twice as far.
AMPLITUDES = {
    "production_rate": 0.6,
    "reactor_pressure": 20.0,
    "reactor_level": 3.0,
    "reactor_temperature": 1.0,
    "ya": 1.5,
    "yac": 1.5,
}
CHOICES = {
    "5x4": (
        ["production_rate", "reactor_pressure", "reactor_level", "reactor_temperature", "yac"],
        ["reactor_feed_flow", "separator_temperature", "compressor_work", "stripper_pressure"],
    ),
    "3x3": (
        ["production_rate", "reactor_pressure", "reactor_temperature"],
        ["stripper_underflow", "separator_pressure", "separator_temperature"],
    ),
    "3x2": (["reactor_temperature", "yac", "reactor_level"], ["stripper_temperature", "recycle_flow"]),
}
FEED_DISTURBANCE = 7  # IDV(8): the composition of the mixed feed varies at random
RIVALS = [
    idc.Process(1, "integrator"),
    idc.Process(2, "integrator"),
    idc.ARX(3, 3, integrated=True),
    idc.ARX(8, 8, integrated=True, coupled=False),
    idc.StateSpace(8, integrated=True),
]


class TennesseeEastman:
    """The stabilised plant. Its inputs are setpoints of the base layer, and each output is a mean over the sample."""

    def __init__(self, inputs, outputs, disturbed, seed):
        from tep_studio import RickerMultiLoopController, TennesseeEastmanProcess
        from tep_studio.simulation.schema import TEP_SCHEMA

        self.process, self.base_layer, self.inputs = (
            TennesseeEastmanProcess(solver_method="Euler"),
            RickerMultiLoopController(),
            inputs,
        )
        self.measurements, _ = self.process.reset(mode="mode1", seed=1000.0 + seed)
        self.base_layer.reset(self.measurements, time=self.process.time)
        self.columns = [TEP_SCHEMA.index("measurements", name) for name in outputs]
        self.disturbances, self.tripped = np.zeros(28), False
        self.u_op = np.array([getattr(self.base_layer.setpoints, name) for name in inputs])
        self.y = np.mean([self.step(self.u_op) for _ in range(60)][-20:], axis=0)
        self.disturbances[FEED_DISTURBANCE] = disturbed

    def step(self, u):
        self.base_layer.setpoints = dataclasses.replace(
            self.base_layer.setpoints, **dict(zip(self.inputs, u, strict=True))
        )
        rows = []
        while len(rows) < BASE_LAYER_STEPS and not self.tripped:
            action, _ = self.base_layer.compute_action(self.measurements, time=self.process.time)
            result = self.process.advance(
                action, control_interval=SAMPLE_TIME / BASE_LAYER_STEPS, disturbances=self.disturbances
            )
            self.measurements, self.tripped = result.measurements, result.shutdown_status["terminated"]
            rows.append(self.measurements[self.columns])
        self.y = np.mean(rows, axis=0) if rows else self.y
        return self.y


def plant_test(choice, disturbed, seed, samples=1000):
    inputs, outputs = CHOICES[choice]
    plant = TennesseeEastman(inputs, outputs, disturbed, seed)
    u = plant.u_op + idc.prbs(samples, [AMPLITUDES[name] for name in inputs], 20, seed)
    y = [plant.y, *(plant.step(row) for row in u[:-1])]
    assert not plant.tripped
    return idc.Data(u, y, SAMPLE_TIME, input_names=inputs, output_names=outputs, time_unit="h", check=False), plant.u_op


def loop_cost(mpc, objective, choice, disturbed, seed, steps):
    """With setpoints at `steps` from where the plant rests; infinite if it trips. With no MPC the inputs are held."""
    plant = TennesseeEastman(*CHOICES[choice], disturbed, 100 + seed)
    rest, u, total = plant.y, plant.u_op, 0.0
    if mpc is not None:
        mpc.take_over(idc.Data([u], [rest], SAMPLE_TIME))
    for step in steps:
        following = u if mpc is None else mpc.step(plant.y, rest + step)
        total += np.dot(objective.output_weight, (plant.y - rest - step) ** 2) + np.dot(
            objective.move_weight, (following - u) ** 2
        )
        plant.step(u := following)
        if plant.tripped:
            return np.inf
    return total / len(steps)


def task(choice, disturbed, seed):
    """The record, the objective and the setpoint steps, all stated without `design`; and the costs of its rivals."""
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    data, u_op = plant_test(choice, disturbed, seed)
    room, spread = 2 * np.array([AMPLITUDES[name] for name in data.input_names]), data.y.std(axis=0)
    objective = idc.Objective(40, 20, spread**-2, 2 / room**2, u_op - room, u_op + room)
    # The setpoints are those that inputs within the tested range would reach.
    gain = idc.fit(data, idc.ARX(8, 8), check=False).model.step_response(60)[-1]
    targets = np.random.default_rng(seed).choice([-0.35, 0.35], (3, len(room))) * room @ gain.T
    steps, controllers = np.repeat([0 * spread, *targets], [30, 90, 90, 90], axis=0), {"inputs held": None}
    for structure in RIVALS:
        for name, criterion in (("one-step", None), ("matched", idc.matched(objective))):
            model = idc.fit(data, structure, criterion, check=False, max_iterations=40).model
            controllers[f"{structure}, {name}"] = idc.MPC(model, objective)
    costs = {name: loop_cost(mpc, objective, choice, disturbed, seed, steps) for name, mpc in controllers.items()}
    return data, objective, steps, costs


def study(choice, disturbed, seed, cache):
    warnings.simplefilter("ignore", idc.IdcontrolWarning)
    data, objective, steps, rivals = Memory(cache, verbose=0).cache(task)(choice, disturbed, seed)
    start = time.perf_counter()
    try:
        best = idc.design(data, objective, data.y.mean(axis=0) + steps)
    except idc.InsufficientData as refusal:
        return {"design": np.nan, **rivals}, time.perf_counter() - start, str(refusal), []
    seconds, cost = time.perf_counter() - start, loop_cost(best.controller(), objective, choice, disturbed, seed, steps)
    remark = f"{best.name}, detune {best.detune:g}, predicted {best.predicted_cost:.3f}, held {best.held}"
    return {"design": cost, **rivals}, seconds, remark, [*best.notes, *best.doubts]


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("choices", nargs="*", default=list(CHOICES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", action="store_true", help="also list every candidate's cost")
    parser.add_argument("--cache", help="a folder in which to keep the records and the rivals' costs")
    options = parser.parse_args()
    cases = [
        (choice, disturbed, options.seed, options.cache) for choice in options.choices for disturbed in (False, True)
    ]
    print("| choice | feed disturbance | design | best candidate | ratio | worst candidate | inputs held | seconds |")
    outcomes = Parallel(2, return_as="generator")(delayed(study)(*case) for case in cases)
    for (choice, disturbed, *_), (costs, seconds, remark, notes) in zip(cases, outcomes, strict=True):
        ours, held, *rivals = costs.values()
        figures = (f"{value:.3f}" for value in (ours, min(rivals), ours / min(rivals), max(rivals), held))
        print(f"| {choice} | {'yes' if disturbed else 'no'} | {' | '.join(figures)} | {seconds:.0f} |", flush=True)
        if options.each:
            print(
                "   ",
                remark,
                *notes,
                *(f"{cost:8.3f} {name}" for name, cost in costs.items()),
                sep="\n    ",
                flush=True,
            )


if __name__ == "__main__":
    main()
