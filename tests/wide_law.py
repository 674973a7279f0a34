"""Linear plants and tests from one wide law, with no named families, and the plain order search to compare with."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from random_plants import Case
from scipy import linalg, signal

import idcontrol as idc

MODES = {"lag": 0.5, "resonance": 0.3, "integrator": 0.12, "unstable": 0.08}


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def mode(rng, kind):
    """Its continuous state matrix, and the rate that gives it an effect of about 1."""
    if kind == "resonance":
        frequency, damping = log_uniform(rng, 0.08, 1.2), log_uniform(rng, 0.02, 0.6)
        return frequency * np.array([[-damping, 1], [-1, -damping]]), frequency * damping**0.3
    rate = {"lag": -1 / log_uniform(rng, 1, 40), "integrator": 0.0, "unstable": 1 / log_uniform(rng, 15, 60)}[kind]
    return np.array([[rate]]), max(abs(rate), 0.03)


def shared_modes(rng, ny, nu):
    """Every input drives every mode and every output shows it, so the zeros fall anywhere."""
    kinds = list(rng.choice(list(MODES), max(ny, nu) + rng.integers(0, 3), p=list(MODES.values())))
    # One input cannot hold two integrators apart, and one sensor hardly tells two growing modes apart.
    unbounded = [k for k, kind in enumerate(kinds) if kind in ("integrator", "unstable")]
    modes = [mode(rng, "lag" if k in unbounded[min(ny, nu) :] else kind) for k, kind in enumerate(kinds)]
    A = linalg.block_diag(*(a for a, _ in modes))
    B = np.vstack([rate * rng.standard_normal((len(a), nu)) for a, rate in modes])
    return A, B, rng.standard_normal((ny, len(A))), rng.uniform(0, 8, nu) * (rng.random(nu) < 0.4)


def pair_modes(rng, ny, nu):
    """Each pair has modes in series and a dead time of its own, or is absent."""
    rows = []
    for i in range(ny):
        integrates = i == 0 and rng.random() < 0.2
        row = []
        for j in range(nu):
            main = j == i % nu or i == j % ny
            kinds = rng.choice(["lag", "resonance"], rng.integers(1, 4 if ny * nu == 1 else 3), p=[0.8, 0.2])
            poles = np.concatenate([np.linalg.eigvals(mode(rng, kind)[0]) for kind in kinds])
            bottom, slowest = np.poly(poles).real / np.prod(-poles).real, 1 / np.abs(poles).min()
            lead = slowest * rng.uniform(-0.6, 1.5) * (len(poles) > 1 and rng.random() < 0.3)
            gain = rng.choice([-1, 1]) * (rng.uniform(0.7, 2) if main else rng.uniform(0.1, 0.6)) / 25**integrates
            element = idc.Transfer([gain * lead, gain], [*bottom, *[0] * integrates], rng.uniform(0, 12))
            row.append(element if main or rng.random() < 0.6 else None)
        rows.append(row)
    return idc.TransferMatrix(rows)


def with_dead_times(A, B, C, delays):
    """The sampled system behind a shift register on each input. A dead time need not be a whole number of samples."""
    n, nu = B.shape
    whole, first = delays.astype(int), n + np.cumsum([0, *np.ceil(delays).astype(int)])
    wide = np.zeros((first[-1], first[-1] + nu))

    def flow(time):
        return linalg.expm(time * np.block([[A, B], [np.zeros((nu, n + nu))]]))[:n]

    wide[:n, :n] = flow(1)[:, :n]
    for j in range(nu):
        columns = [first[-1] + j, *range(first[j], first[j + 1])]
        wide[columns[1:], columns[:-1]] = 1.0
        newer = flow(1 - delays[j] + whole[j])[:, n + j]
        wide[:n, columns[whole[j]]] += newer
        wide[:n, columns[-1]] += flow(1)[:, n + j] - newer
    return idc.StochasticStateSpace(wide[:, :-nu], wide[:, -nu:], np.pad(C, ((0, 0), (0, first[-1] - n))), 0, 0, 0)


def excitation(rng, kind, samples, nu):
    time = np.arange(samples)
    if kind == "binary":
        return idc.prbs(samples, np.ones(nu), int(rng.integers(2, 16)), rng)
    if kind == "steps":
        edges = [np.sort(rng.integers(10, samples, max(samples // 80, 6))) for _ in range(nu)]
        levels = [np.append(0, (-1) ** np.arange(len(at)) * rng.uniform(0.3, 1, len(at))) for at in edges]
        return np.column_stack([level[np.searchsorted(at, time)] for at, level in zip(edges, levels, strict=True)])
    if kind == "chirp":
        sweep = signal.chirp(time, 2 / samples, samples, rng.uniform(0.15, 0.3), "logarithmic", phi=-90)
        return np.column_stack([np.roll(sweep, j * samples // nu) for j in range(nu)])
    frequencies = log_uniform(rng, 4 * np.pi / samples, 1.5, (25, nu))
    return np.sin(time[:, None, None] * frequencies + rng.uniform(0, 2 * np.pi, (25, nu))).sum(axis=1) / 4


def trend(rng, samples):
    time = np.arange(samples) / samples
    return 6 * time * (1 - rng.uniform(0, 0.5) * time * (rng.random() < 0.5))


def cycle(rng, samples):
    angle = 2 * np.pi * log_uniform(rng, 1.5, 20) * np.arange(samples) / samples + rng.uniform(0, 2 * np.pi)
    return np.sin(angle) + rng.uniform(0, 0.4) * np.sin(2 * angle + 1) * (rng.random() < 0.5)


def load_steps(rng, samples):
    """About four changes of load, which reach the outputs through a lag."""
    levels = np.cumsum((rng.random(samples) < 4 / samples) * rng.standard_normal(samples))
    pole = np.exp(-1 / log_uniform(rng, 0.5, 30))
    return 2 * signal.lfilter([1 - pole], [1, -pole], levels)


def swell(rng, samples):
    """Smooth, random and stationary."""
    lowpass = signal.butter(3, log_uniform(rng, 0.005, 0.1))
    wave = signal.lfilter(*lowpass, rng.standard_normal(samples + 1000))[1000:]
    return 0.7 * wave / wave.std()


AMBIENT = {"trend": trend, "cycle": cycle, "load-steps": load_steps, "swell": swell}


def ambient(rng, kind, samples, size):
    """What the weather, fouling or a plant that warms up adds to outputs of this size."""
    return np.outer(AMBIENT[kind](rng, samples), size * log_uniform(rng, 0.1, 1) * rng.uniform(-1, 1, len(size)))


def recorded(plant, added, rng, law=None, on_outputs=0.0):
    """The record of a test. `law` is the state-space controller from y to u that runs during it."""
    ny, nu = len(plant.y_op), len(plant.u_op)
    A, B, C, D = law or (np.zeros((0, 0)), np.zeros((0, ny)), np.zeros((nu, 0)), np.zeros((nu, ny)))
    noise, dynamics = plant.draw_noise(len(added), rng), plant.dynamics
    on_outputs = on_outputs + noise.on_outputs
    state, memory, u, y = dynamics.start(), np.zeros(len(A)), [], []
    for k, wave in enumerate(added):
        y.append(plant.sense(dynamics.output(state, 0 * wave) + on_outputs[k] + noise.on_sensors[k]))
        u.append(wave + C @ memory + D @ y[-1])
        state, memory = dynamics.advance(state, u[-1] + noise.on_inputs[k]), A @ memory + B @ y[-1]
    return idc.Data(u, y, plant.dt, check=False)


def regulator(plant, effort):
    """A gentle linear-quadratic regulator with an observer, and without integral action."""
    A, B, C = (getattr(plant.dynamics.linear, name) for name in "ABC")
    gains = []
    for a, b, weight in ((A, B, C.T @ C / effort), (A.T, C.T, B @ B.T)):
        P = linalg.solve_discrete_are(a, b, weight + 1e-9 * np.eye(len(A)), np.eye(b.shape[1]))
        gains.append(np.linalg.solve(np.eye(b.shape[1]) + b.T @ P @ b, b.T @ P @ a))
    return A - B @ gains[0] - gains[1].T @ C, gains[1].T, -gains[0], np.zeros(gains[0].shape[:1] + C.shape[:1])


def wide(rng, disturbance=None):
    """Drawn again until the true model's own MPC is stable, since no ratio exists otherwise.

    A `disturbance` of `AMBIENT` acts during the test alone.
    """
    while True:
        with suppress(idc.IdcontrolError, np.linalg.LinAlgError):
            if made := _wide(rng, disturbance):
                return made


def _wide(rng, disturbance):
    ny, nu = (1, 1) if rng.random() < 0.35 else rng.integers(1, 4, 2)
    system = with_dead_times(*shared_modes(rng, ny, nu)) if rng.random() < 0.65 else pair_modes(rng, ny, nu)
    quiet = idc.Plant(system, 1.0)
    steps = quiet.true_model.step_response(40)
    size = np.linalg.norm(steps, axis=2).max(axis=0)
    loads = {
        "inputs": [idc.Disturbance(f"u{j + 1}", log_uniform(rng, 0.002, 0.02)) for j in range(nu)],
        "outputs": [idc.Disturbance(f"y{i + 1}", size[i] * log_uniform(rng, 0.001, 0.008)) for i in range(ny)],
        "none": [],
    }[rng.choice(["inputs", "outputs", "none"])]
    plant = idc.Plant(system, 1.0, disturbances=loads, sensor_noise=size * log_uniform(rng, 0.004, 0.04, ny))
    objective = idc.Objective(40, output_weight=(size**-2).tolist(), move_weight=log_uniform(rng, 0.2, 3))
    if not idc.analyze(idc.MPC(plant.true_model, objective), plant).stable:
        objective = replace(objective, terminal_cost=True)
        if not idc.analyze(idc.MPC(plant.true_model, objective), plant).stable:
            return None
    closed = np.abs(np.linalg.eigvals(quiet.dynamics.linear.A)).max() > 1 + 1e-6 or rng.random() < 0.25
    samples = int(log_uniform(rng, 300 * nu**0.5, 3000))
    added = excitation(rng, rng.choice(["binary", "steps", "chirp", "multisine"]), samples, nu)
    law = regulator(plant, 3 * np.mean(size**2)) if closed else None
    data = recorded(plant, added, rng, law, ambient(rng, disturbance, samples, size) if disturbance else 0.0)
    # The setpoints are where inputs of the tested size can take the outputs.
    rows = np.vstack([np.zeros(ny), rng.choice([-0.5, 0.5], (3, nu)) @ steps[-1].T, np.zeros(ny)])
    return Case(plant, data, objective, idc.Trial(rows, 100))


def plain_search(data):
    """`StateSpace(n)` for growing n, with and without drift, by BIC."""
    best, waited = None, 0
    for order in range(1, 25):
        waited += 1
        for integrated in (False, True):
            with suppress(idc.IdcontrolError):
                fit = idc.fit(data, idc.StateSpace(order, integrated=integrated), check=False)
                if best is None or fit.bic < best.bic:
                    best, waited = fit, 0
        if waited == 3:
            break
    return best
