"""The warnings of reading a record and designing from it: python tests/benchmarks/warning_counts.py [RECORDS] [SEED]

The drawn records are sound: planned tests of linear plants with up to three inputs and outputs, with noise and drift.
"""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

import idcontrol as idc

sys.path.insert(0, str(Path(__file__).parents[1]))
from drawn_logs import RECORDS, between, lagged, response, wandering

TOO_LONG = ("silverbox_SNLS80mV.mat", "tclab_kuntz_rawlings_2022.mat")


def sound_record(rng):
    size, lag, rows = rng.choice([1, 1, 2, 3]), between(rng, 4, 20), 1000
    u = idc.prbs(rows, np.ones(size), hold=int(lag), seed=rng)
    gains = np.eye(size) + rng.uniform(-0.3, 0.3, (size, size))
    y = np.column_stack([sum(g * response(rng, own, lag) for g, own in zip(row, u.T, strict=True)) for row in gains])
    y += np.column_stack(
        [0.1 * wandering(rng, rows, 5 * lag) + 0.03 * lagged(rng.normal(size=rows), 0.5) for _ in gains]
    )
    return idc.Data(u, y, check=False).to_pandas().reset_index(), range(1, size + 1), range(size + 1, 2 * size + 1)


def count(source, inputs, outputs, measured=(), **options):
    """All warnings, and those that are not idcontrol's own."""
    with warnings.catch_warnings(record=True) as caught, suppress(idc.InsufficientData):
        warnings.simplefilter("always")
        idc.design(idc.read_data(source, [*inputs, *measured], outputs, **options), measured=measured)
    return len(caught), sum(not issubclass(item.category, idc.IdcontrolWarning) for item in caught)


def main(records=30, seed=2027):
    counts = np.array([count(*sound_record(np.random.default_rng([seed, k])), time=0) for k in range(records)])
    print(f"Drawn records with 0, 1, ... warnings: {np.bincount(counts[:, 0])}; raw ones: {counts[:, 1].sum()}")
    folder = os.environ.get("IDCONTROL_RECORDS")
    for file in sorted(set(RECORDS) - set(TOO_LONG)) if folder else ():
        path, roles = Path(folder, file), RECORDS[file].items()
        # The second pair of the cascaded tanks is another record.
        keys = (
            [k for k, own in roles if own == role and "Val" not in str(k)]
            for role in ("input", "output", "disturbance")
        )
        print(file, *count(path, *keys, **idc.inspect(path).options), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
