"""How often `inspect` finds the roles: python tests/benchmarks/roles.py [LOGS] [SEED]

A log counts as right and sure if `inspect` is sure of exactly its inputs, setpoints and outputs, or asks where it has
no input. It counts as wrong while sure if a design is suggested and a column that is marked as sure has the wrong role.
The weights were fitted on seed 1.
"""

import os
import sys
from pathlib import Path

import pandas as pd

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from drawn_logs import RECORDS, draw_log, verdict


def judged(log):
    try:
        counts = verdict(idc.inspect(log.frame), log.roles)
    except idc.DataError:
        counts = {"logs": 1, "unread": 1}
    return {"kind": log.kind, "names": log.naming, **counts}


def main(logs=1000, seed=2028):
    table = pd.DataFrame(judged(draw_log([seed, number])) for number in range(logs)).convert_dtypes().assign(all="all")
    for by in ("kind", "names", "all"):
        print(table.groupby(by).sum(numeric_only=True).to_string(), end="\n\n")
    if folder := os.environ.get("IDCONTROL_RECORDS"):
        real = {file: verdict(idc.inspect(Path(folder, file)), roles) for file, roles in RECORDS.items()}
        print(pd.DataFrame(real).T.to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
