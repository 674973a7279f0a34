"""An identified MPC beside PID, SPC and DeePC on the shipped scenarios: python tests/benchmarks/baselines.py [NAME ...]

All get the same records, limits and factors on the move weight, of which each takes its best. `select` gives the model
of both the MPC and the PID loops.
"""

import sys
from dataclasses import replace

import numpy as np

import idcontrol as idc

RUNS, DETUNES, MODELS = 6, [1, 10], {}
LEFT_OUT = ("shell-economic", "quadruple-tank")  # it has no setpoints; its twin without a zero tells nothing more


def selected(data):
    if (key := data.y.tobytes()) not in MODELS:
        MODELS[key] = idc.select(data).best
    return MODELS[key]


def pid(data, objective, measured):
    return idc.PID(selected(data), objective, measured=measured)


CANDIDATES = [
    idc.Candidate("MPC", selected),
    *(idc.Candidate(name, controller=make) for name, make in (("PID", pid), ("SPC", idc.SPC), ("DeePC", idc.DeePC))),
]

if __name__ == "__main__":
    print("| Scenario | As shipped | A quarter of the record | Three times the noise |")
    for name in sys.argv[1:] or [name for name in idc.scenario_names() if name not in LEFT_OUT]:
        shipped, cells = replace(idc.load_scenario(name), candidates=CANDIDATES, sweeps=idc.Sweeps(DETUNES)), []
        short = replace(shipped.experiment, samples=shipped.experiment.samples // 4)
        for changes in ({}, {"experiment": short}, {"plant": shipped.plant.with_noise(3)}):
            best = idc.compare(replace(shipped, **changes), RUNS, seed=2026).sweeps.groupby("name")["cost_ratio"].min()
            cells.append(
                " / ".join(f"{best[item.name]:.2f}" if np.isfinite(best[item.name]) else "∞" for item in CANDIDATES)
            )
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
