"""Results that outlive a run: caches, reused folders, killed processes and damaged files."""

import json
import os
import subprocess
import sys
import time
from dataclasses import fields, replace
from itertools import product
from pathlib import Path

import control
import pytest
from click.testing import CliRunner

import idcontrol as idc
from idcontrol._fingerprint import fingerprint
from idcontrol.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
SAMPLES = Path(__file__).parents[1] / "samples"


def test_any_change_of_a_scenario_changes_its_digest():
    base, structures = idc.load_scenario("horizon-matching"), [idc.ARX(1, 1), idc.ARX(3, 3)]
    variants = [base] + [
        replace(base, candidates=[idc.Candidate(name, item) for name, item in zip("abcd", chosen, strict=True)])
        for chosen in product(structures, repeat=4)
    ]
    for section in ("experiment", "objective", "trial"):
        part = getattr(base, section)
        for name in (item.name for item in fields(part)):
            if isinstance(value := getattr(part, name), int | float):
                changed = (not value) if isinstance(value, bool) else value + 1
                variants.append(replace(base, **{section: replace(part, **{name: changed})}))
    assert len({fingerprint(variant) for variant in variants}) == len(variants) > 25


def test_a_reused_folder_loses_nothing_and_shows_only_the_last_run(tmp_path):
    data = idc.Experiment(300, hold=6).run(idc.Plant(idc.TransferMatrix(idc.Transfer.lags(1, 5)), 1, sensor_noise=0.05))
    out = tmp_path / "out"
    for command, rows, names in (("design", 300, {"model.json"}), ("design", 20, set())):
        data[:rows].to_pandas().to_csv(tmp_path / "test.csv")
        CliRunner().invoke(
            main, f"{command} {tmp_path / 'test.csv'} --inputs 1 --outputs 2 --time 0 --out {out}".split()
        )
        assert {path.name for path in out.glob("*.*")} == {"report.html", "results.json", "next_experiment.csv", *names}
    assert idc.load_design(out / "earlier" / "1" / "results.json").model.gain == pytest.approx(1, abs=0.05)


def test_a_damaged_compile_cache_is_replaced(tmp_path):
    (tmp_path / "doubling.py").write_text(
        "from idcontrol._jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for damaged in ("nothing", "*.nbc", "*.nbi"):
        for path in (tmp_path / "cache").rglob(damaged):
            path.write_bytes(b"")
        command = [sys.executable, "-c", "import doubling; print(doubling.twice(4))"]
        assert subprocess.check_output(command, cwd=tmp_path, env=settings, text=True).strip() == "8"
        assert all(path.stat().st_size for path in (tmp_path / "cache").rglob("*.nb?"))


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="reads the states of processes from /proc")
def test_workers_end_with_their_parent():
    code = (
        "import os, time; from idcontrol._parallel import in_parallel\n"
        "print(*set(in_parallel(os.getpid, [()] * 2, 2)), flush=True); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        workers = [Path("/proc", pid.decode(), "cmdline") for pid in parent.stdout.readline().split()]
        parent.terminate()

    def running(worker):
        try:
            return bool(worker.read_bytes())  # it is empty for a process that has ended
        except OSError:
            return False

    deadline = time.monotonic() + 30
    while any(map(running, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert workers and not any(map(running, workers))


def test_damage_and_mismatches_get_our_own_errors(tmp_path):
    for name, load, damage in (
        ("comparison-1.json", idc.load_comparison, lambda stored: stored["scenario"].pop("horizon")),
        ("comparison-1.json", idc.load_comparison, lambda stored: stored.update(scenario=None)),
        ("design-1.json", idc.load_design, lambda stored: stored["objective"].pop("u_max")),
        ("design-2.json", idc.load_design, lambda stored: stored["objective"].pop("u_max")),
    ):
        load(SAMPLES / name)
        damage(stored := json.loads((SAMPLES / name).read_text()))
        (tmp_path / name).write_text(json.dumps(stored))
        with pytest.raises(idc.FormatError, match="damaged"):
            load(tmp_path / name)
    with pytest.raises(idc.ArgumentError, match="cannot be simulated"):
        idc.Plant(control.frd([1, 0.5], [0.1, 1]), 1.0)
    with pytest.raises(idc.ArgumentError, match="sampled at"):
        idc.Plant(control.tf(1, [1, -0.5], 1e-9), 5e-9)


@pytest.mark.parametrize("version", [1, 2])
def test_a_design_of_each_format_version_gives_its_controller_and_its_report(version, tmp_path):
    design = idc.load_design(SAMPLES / f"design-{version}.json")
    assert design.controller().step(design.model.y_op, 100.0) == pytest.approx([2.0])
    assert len(design.pairs) == version - 1 and "<img" in idc.write_report(design, tmp_path / "r.html").read_text(
        "utf-8"
    )
