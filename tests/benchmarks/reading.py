"""Time `read_data` against `pandas.read_csv` on ever longer files: python tests/benchmarks/reading.py [ROWS]"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

import idcontrol as idc

BLOCK = 100_000


def write(path, rows, historian):
    """Time, two inputs and two outputs; a historian writes dates day first, semicolons and decimal commas."""
    rng, delimiter = np.random.default_rng(0), ";" if historian else ","
    with path.open("w") as file:
        file.write(delimiter.join(["time", "u1", "u2", "y1", "y2"]) + "\n")
        for start in range(0, rows, BLOCK):
            seconds = pa.array(np.arange(start, min(start + BLOCK, rows)))
            stamps = pc.strftime(seconds.cast(pa.timestamp("s")), "%d.%m.%Y %H:%M:%S") if historian else seconds
            signals = [pa.array(rng.normal(50, 5, len(seconds)).round(4)).cast(pa.string()) for _ in range(4)]
            if historian:
                signals = [pc.replace_substring(signal, ".", ",") for signal in signals]
            lines = pc.binary_join_element_wise(stamps.cast(pa.string()), *signals, delimiter)
            file.write("\n".join(lines.to_pylist()) + "\n")


def measure(path, rows, historian):
    """The seconds that read_data and pandas take, both with parsed times."""
    write(path, rows, historian)
    options = {"sep": ";", "decimal": ",", "parse_dates": [0], "date_format": "%d.%m.%Y %H:%M:%S"} if historian else {}
    times = []
    for _ in range(3 if rows <= 1_000_000 else 1):
        start = time.perf_counter()
        data = idc.read_data(path, ["u1", "u2"], ["y1", "y2"], "time", dayfirst=True, timezone="UTC")
        middle = time.perf_counter()
        frame = pd.read_csv(path, **options)
        times.append((middle - start, time.perf_counter() - middle))
    assert data.dt == 1 and np.allclose(data.y, frame[["y1", "y2"]], rtol=1e-14, atol=0)
    return np.min(times, axis=0)


def main(most=10_000_000):
    print(f"{'file':10} {'rows':>11} {'read_data':>10} {'per row':>9} {'ratio to pandas':>16}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        for kind in ["plain", "historian"]:
            measure(path, 100, kind == "historian")  # leaves the imports out of the timing
            for rows in [most // 100, most // 10, most]:
                ours, theirs = measure(path, rows, kind == "historian")
                print(
                    f"{kind:10} {rows:11,} {ours:8.2f} s {1e6 * ours / rows:6.2f} µs {ours / theirs:16.2f}", flush=True
                )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
