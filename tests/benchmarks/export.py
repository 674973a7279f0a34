"""The exported C: python tests/benchmarks/export.py [agreement] [size] [axis] [speed] [arm]

`speed` needs cvxpygen, and `arm` Debian's gcc-arm-none-eabi and qemu-system-arm.
"""

import contextlib
import ctypes
import io
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import idcontrol as idc
from idcontrol.mpc.export.size import exported_bytes

sys.path.insert(0, str(Path(__file__).parents[1]))
from exported import STRICT, Compiled, differences, differences_ahead, random_controller, random_task
from speed import random_model, sparse_mpc
from tasks import Axis

MODEL, HORIZON, MOVES = random_model(0, 8), 30, 10
OBJECTIVE = idc.Objective(HORIZON, MOVES, u_min=-1, u_max=1, du_max=0.2)
SETPOINTS = np.repeat(np.random.default_rng(0).uniform(-4, 4, (10, 2)), 30, axis=0)

# Each replay takes rows of [state; last input; setpoint; y], and writes the inputs.
REPLAY = """
void replay(const double *rows, double *u, int count) {
    static int ready; %s
    for (int k = 0; k < count; k++, rows += 14, u += 2) { %s }
}"""
OURS = (
    '#include "mpc.c"',
    "static mpc_state s; (void)ready; mpc_init(&s);",
    "mpc_step(&s, rows + 12, rows + 10, 0, u);",
)
CVXPYGEN = (
    '#include "cpg_workspace.h"\n#include "cpg_solve.h"',
    "(void)ready;",
    "for (int i = 0; i < 12; i++) cpg_update_given(i, rows[i]);"
    "cpg_solve(); for (int j = 0; j < 2; j++) u[j] = rows[8 + j] + CPG_Result.prim->moves[j];",
)
OSQP = (
    '#include "osqp.h"\n#include "workspace.h"\n#include "maps.h"',
    "(void)ready; double q[20] = {0}, low[40], high[40];",
    "for (int i = 0; i < 20; i++) { q[i] = 0; for (int j = 0; j < 12; j++) q[i] += slope[i][j] * rows[j];"
    "low[i] = -1 - rows[8 + i % 2]; high[i] = 1 - rows[8 + i % 2]; low[20 + i] = -0.2; high[20 + i] = 0.2; }"
    "osqp_update_data_vec(&solver, q, low, high); osqp_solve(&solver);"
    "for (int j = 0; j < 2; j++) u[j] = rows[8 + j] + solver.solution->x[j];",
)
START = """
extern int main(void); extern void initialise_monitor_handles(void); extern void exit(int);
void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xF << 20; /* switches the floating-point unit on */
    initialise_monitor_handles(); exit(main());
}
__attribute__((section(".vectors"))) void *const vectors[] = {(void *)0x20100000, reset};
"""


def agreement(folder):
    for compared, precision in itertools.product((differences, differences_ahead), ("double", "single")):
        found = np.array([compared([4004, n], Path(tempfile.mkdtemp(dir=folder)), precision) for n in range(100)])
        levels = ", ".join(f"{np.quantile(found[:, 0], q, method='higher'):.0e}" for q in (0.5, 0.95, 1))
        missed = np.flatnonzero(found[:, 0] > (1e-6 if precision == "double" else 1e-3))
        print(f"{compared.__name__}, {precision}: median, 95 % and worst {levels}; missed {missed}; ", end="")
        print(f"beyond a limit by {found[:, 1].max():.0e}")


def size(folder):
    ratios = []
    for n in range(200):
        rng, preview = np.random.default_rng([4004, n]), bool(n % 2)
        mpc = (random_task(rng, 10) if preview else random_controller(rng))[0]
        export = mpc.export_c(folder, precision="single", preview=preview)
        ratios.append(exported_bytes(mpc.formulation, "single", preview) / export.total_bytes)
    print(f"Foreseen over exported bytes: least, median and most {np.quantile(ratios, [0, 0.5, 1]).round(2)}")


def axis(folder):
    for n, cyclic in itertools.product(range(5), (0.0, 5.0)):
        rig = Axis(np.random.default_rng([4004, n]))
        mpc, path = rig.designed(cyclic, max_bytes=64_000).controller(supervised=False), rig.path()
        compiled = Compiled(mpc, Path(tempfile.mkdtemp(dir=folder)), "single")
        laws = rig.cascade(path), rig.following(mpc, path), compiled.following(path)
        errors = ", ".join(f"{rig.error(law, path, cyclic):.2f}" for law in laws)
        print(f"A load of {cyclic:g} N: the cascade, Python and C leave {errors} µm; ", end="")
        print(f"{compiled.export.total_bytes:,} bytes, {compiled.export.multiplications:,} multiplications", flush=True)


def condensed():
    """The errors over the horizon, as matrices on the moves and on [state; last input; setpoint]."""
    powers = [np.linalg.matrix_power(MODEL.A, j) for j in range(HORIZON + 1)]
    steps = np.cumsum([MODEL.C @ power @ MODEL.B for power in powers], axis=0)
    on_moves = np.block([[steps[j - k] * (k <= j) for k in range(MOVES)] for j in range(HORIZON)])
    return on_moves, np.vstack([np.hstack([MODEL.C @ powers[j + 1], steps[j], -np.eye(2)]) for j in range(HORIZON)])


def generate_peers(folder):
    """Both get the condensed problem, which suits them far better than the sparse one."""
    import cvxpy as cp
    import osqp
    from cvxpygen import cpg
    from scipy import sparse

    (on_moves, on_given), sums = condensed(), np.kron(np.tri(MOVES), np.eye(2))
    hessian, slope = on_moves.T @ on_moves + 0.1 * np.eye(20), on_moves.T @ on_given
    moves, given = cp.Variable(20, name="moves"), cp.Parameter(12, name="given", value=np.zeros(12))
    u = sums @ moves + np.tile(np.eye(2), (MOVES, 1)) @ given[8:10]
    cost = cp.quad_form(moves, cp.psd_wrap(hessian)) / 2 + (slope @ given) @ moves
    problem = cp.Problem(cp.Minimize(cost), [u <= 1, u >= -1, moves <= 0.2, moves >= -0.2])
    solver, limit = osqp.OSQP(), np.repeat([1, 0.2], 20)
    solver.setup(
        sparse.csc_matrix(hessian),
        np.zeros(20),
        sparse.csc_matrix(np.vstack([sums, np.eye(20)])),
        -limit,
        limit,
        verbose=False,
    )
    with contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(folder):
        cpg.generate_code(problem, code_dir="cvxpygen", solver="OSQP", wrapper=False)
        solver.codegen("osqp", parameters="vectors", extension_name=None, include_codegen_src=True)
    rows = ",".join("{" + ",".join(map(repr, row)) + "}" for row in slope.tolist())
    (folder / "osqp" / "maps.h").write_text(f"static const double slope[20][12] = {{{rows}}};")


def timed(folder, parts, rows, left_out=()):
    (folder / "replay.c").write_text(parts[0] + REPLAY % parts[1:])
    sources = [
        path for path in folder.rglob("*.c") if not any(word in str(path.relative_to(folder)) for word in left_out)
    ]
    includes = {f"-I{path.parent}" for path in folder.rglob("*.h")}
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", *includes, *sources, "-lm", "-o", folder / "replay.so"], check=True
    )
    replay, u, times = ctypes.CDLL(str(folder / "replay.so")).replay, np.zeros((len(rows), 2)), []
    for _ in range(20):
        start = time.perf_counter()
        replay(ctypes.c_void_p(rows.ctypes.data), ctypes.c_void_p(u.ctypes.data), len(rows))
        times.append((time.perf_counter() - start) / len(rows))
    return min(times), u


def speed(folder):
    mpc, x, u, rows = idc.MPC(MODEL, OBJECTIVE, offset_free=False), np.zeros(8), np.zeros(2), []
    mpc.export_c(folder / "ours")
    for setpoint in SETPOINTS:
        rows.append(np.concatenate([x, u, setpoint, MODEL.C @ x]))
        u = mpc.step(MODEL.C @ x, setpoint)
        x = MODEL.A @ x + MODEL.B @ u
    rows, peer = np.array(rows), sparse_mpc(MODEL, HORIZON, MOVES)
    generate_peers(folder)
    results = {
        "idcontrol's C": timed(folder / "ours", OURS, rows, ["mpc"]),
        "cvxpygen on OSQP": timed(folder / "cvxpygen" / "c", CVXPYGEN, rows, ["example", "emosqp"]),
        "OSQP's generator": timed(folder / "osqp", OSQP, rows, ["emosqp"]),
    }
    peer(*np.split(rows[0, :12], [8, 10]))
    start, u = time.perf_counter(), np.array([peer(*np.split(row[:12], [8, 10])) for row in rows])
    results["sparse cvxpy on OSQP"] = (time.perf_counter() - start) / len(rows), u
    for name, (seconds, u) in results.items():
        ratio, error = seconds / results["idcontrol's C"][0], np.abs(u[:-1] - rows[1:, 8:10]).max()
        print(f"{name}: {1e6 * seconds:.1f} µs, {ratio:.1f} times ours; moves off by up to {error:.0e}")


def arm(folder):
    machine = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
    (folder / "start.c").write_text(START)
    for precision in ("double", "single"):
        print(idc.MPC(MODEL, OBJECTIVE).export_c(folder, precision=precision))
        for command in (
            ["arm-none-eabi-gcc", *machine, *STRICT, "-c", "mpc.c", "mpc_test.c"],
            ["arm-none-eabi-size", "mpc.o"],
            [
                "arm-none-eabi-gcc",
                *machine,
                "--specs=rdimon.specs",
                "-Wl,--section-start=.vectors=0",
                "start.c",
                "mpc.o",
                "mpc_test.o",
                "-lm",
            ],
            ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-kernel", "a.out"],
        ):
            subprocess.run(command, cwd=folder, check=True, timeout=60, stdin=subprocess.DEVNULL)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["agreement", "size", "axis", "speed", "arm"]:
        with tempfile.TemporaryDirectory() as place:
            {"agreement": agreement, "size": size, "axis": axis, "speed": speed, "arm": arm}[part](Path(place))
