"""Linear algebra on state-space matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from idcontrol._checks import Array
from idcontrol.models.recursion import Entries, run_predictor

_MANY_STATES = 80  # beyond this most states hold dead times, and dense algebra would waste its cube on their zeros
_SPARSE_PRODUCT = 30  # products of dense matrices that take as long as one entry of a sparse one


def eigenvalues(A: Array) -> Array:
    """Straight from LAPACK: on the small matrices of a fit, numpy's checks take longer than the work."""
    if not math.isfinite(A.sum()):
        raise np.linalg.LinAlgError("the matrix is not finite")
    if len(A) > _MANY_STATES:
        from scipy.sparse.csgraph import connected_components

        # A state on no cycle with others has its diagonal entry as an eigenvalue.
        labels = connected_components(sparse.csr_array(A), connection="strong")[1]
        if (alone := np.bincount(labels)[labels] == 1).any():
            return np.append(eigenvalues(A[~alone][:, ~alone]), A.diagonal()[alone])
    real, imaginary = lapack.dgeev(A, compute_vl=0, compute_vr=0)[:2] if len(A) else (np.empty(0), np.empty(0))
    return real + 1j * imaginary


def spectral_radius(A: Array) -> float:
    """The largest magnitude of an eigenvalue; zero for an empty matrix."""
    return float(np.abs(eigenvalues(A)).max(initial=0.0))


def invariant_zeros(A: Array, B: Array, C: Array, D: Array) -> Array:
    """The finite zeros of a square system, with the modes that its inputs or outputs miss."""
    n, nu = B.shape
    pencil = np.vstack([np.hstack([A, B]), unit_columns(np.hstack([C, D]).T).T])
    pencil[:, n:] = unit_columns(pencil[:, n:])
    real, imaginary, bottom = lapack.dggev(pencil, np.diag([1.0] * n + [0.0] * nu), compute_vl=0, compute_vr=0)[:3]
    top = real + 1j * imaginary
    is_finite = np.abs(top) < 1e6 * np.abs(bottom)
    return top[is_finite] / bottom[is_finite]


def markov_parameters(A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """D, CB, CAB, ..., shaped (steps, outputs, inputs)."""
    if steps == 1:
        return D[None].copy()
    if len(C) < B.shape[1]:  # the work grows with the columns, of which the dual system has fewer
        return np.ascontiguousarray(markov_parameters(A.T, C.T, B.T, D.T, steps).transpose(0, 2, 1))
    later = (C @ _krylov(A, B, steps - 1)).reshape(len(C), steps - 1, B.shape[1])
    return np.concatenate([D[None], later.transpose(1, 0, 2)])


def free_responses(A: Array, C: Array, steps: int) -> Array:
    """C, CA, CA², ..., shaped (outputs, steps, states). Those of an unstable system may overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return _krylov(A.T, C.T, steps).reshape(len(A), steps, len(C)).T


def _krylov(A: Array, B: Array, count: int) -> Array:
    """[B, AB, A²B, ...] with so many blocks."""
    if _is_sparse(A, count * B.shape[1]):
        system, nothing = Entries.of(A), np.empty((count, 0))
        runs = [run_predictor(system, column, nothing, nothing)[1] for column in B.T]
        return np.reshape(runs, (B.shape[1], count, len(A))).T.reshape(len(A), -1)
    reached, power = B, A
    while reached.shape[1] < count * B.shape[1]:  # doubling takes few matrix products
        reached, power = np.hstack([reached, power @ reached]), power @ power
    return reached[:, : count * B.shape[1]]


def _is_sparse(A: Array, columns: int) -> bool:
    """Whether to take so many columns through A one step at a time, which costs less than squaring it."""
    return len(A) > 2 * _MANY_STATES and _SPARSE_PRODUCT * int(np.count_nonzero(A)) * columns < len(A) ** 3


def delay_states(A: Array, B: Array) -> dict[int, tuple[int, int]]:
    """For the columns of [B, A] that are inputs or only hold past inputs, which input that is and at which lag."""
    nu, both = B.shape[1], np.hstack([B, A])
    copies = (np.count_nonzero(both, axis=1) == 1) & (both.sum(axis=1) == 1)
    taps = {j: (j, 0) for j in range(nu)}
    for state, origin in zip(np.flatnonzero(copies).tolist(), both[copies].argmax(axis=1).tolist(), strict=True):
        if origin in taps:
            taps[nu + state] = taps[origin][0], taps[origin][1] + 1
    return taps


def transfer_at(A: Array, B: Array, C: Array, D: Array, z: Array) -> Array:
    """C (zI - A)⁻¹ B + D at each point z, shaped (points, outputs, inputs)."""
    if len(A) <= _MANY_STATES:
        return _resolvent_product(A, B, C, z, lambda columns: columns[:, None]) + D
    taps, nu = delay_states(A, B), B.shape[1]
    kept, columns = ~np.isin(nu + np.arange(len(A)), list(taps)), list(taps)
    parts = A[kept][:, kept], np.hstack([B, A])[kept][:, columns], C[:, kept], np.hstack([D, C])[:, columns]
    return delayed_transfer_at(*parts, list(taps.values()), nu, z)


def delayed_transfer_at(
    A: Array, B: Array, C: Array, D: Array, taps: Sequence[tuple[int, int]], nu: int, z: Array
) -> Array:
    """The same for a system whose columns of B and D take the `taps`, each of them one of `nu` inputs at a lag."""
    sources, lags = np.reshape(taps, (-1, 2)).T
    delays = np.exp(-np.outer(lags, np.log(z + 0j)))

    def combined(columns: Array) -> Array:
        total = np.empty((len(columns), len(z), nu), dtype=complex)
        for j in range(nu):
            own = columns[:, sources == j]
            total[..., j] = (sparse.csr_array(own) if min(own.shape) > _MANY_STATES else own) @ delays[sources == j]
        return total

    return _resolvent_product(A, B, C, z, combined) + combined(D).transpose(1, 0, 2)


def _resolvent_product(A: Array, B: Array, C: Array, z: Array, combined: Callable[[Array], Array]) -> Array:
    """C (zI - A)⁻¹ B(z), where `combined` takes a matrix with the columns of B to (rows, points, inputs)."""
    A, B, C = balanced(A, B, C)
    triangle, basis = linalg.schur(A, output="complex") if len(A) else (A, A)
    forcing = combined(basis.conj().T @ B)
    m = forcing.shape[2]
    state = np.zeros((len(A), len(z) * m), dtype=complex)
    for i in reversed(range(len(A))):
        coupling = (triangle[i, i + 1 :] @ state[i + 1 :]).reshape(len(z), m)
        state[i] = ((forcing[i] + coupling) / (z - triangle[i, i])[:, None]).ravel()
    return (C @ basis @ state).reshape(len(C), len(z), m).transpose(1, 0, 2)


def balanced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The same system with its states rescaled so that the rows and columns of [[A, B], [C, 0]] are of like size.

    By A alone, a state that only an input drives could be given any size, and would then swamp the others.
    """
    bordered = np.zeros((len(A) + 1, len(A) + 1))
    bordered[:-1, :-1] = A
    bordered[:-1, -1], bordered[-1, :-1] = (np.abs(unit_columns(part)).sum(axis=1) for part in (B, C.T))
    scale = np.clip(lapack.dgebal(bordered, scale=1)[3][:-1], 1e-60, 1e60)
    return A * scale / scale[:, None], B / scale[:, None], C * scale


def state_sizes(A: Array, B: Array) -> Array:
    """How large each state gets under unit inputs: a scale that frees rank decisions from the user's units."""
    power, rounds = A / max(spectral_radius(A), 1.0), len(A).bit_length()
    if _is_sparse(A, 2**rounds * B.shape[1]):
        size = np.linalg.norm(_krylov(power, B, 2**rounds), axis=1)
    else:
        gramian = B @ B.T
        for _ in range(rounds):  # each round doubles the number of steps
            gramian, power = gramian + power @ gramian @ power.T, power @ power
        size = np.sqrt(np.abs(np.diag(gramian)))
    return np.where(size > 0, size, 1.0)


def reachable_states(A: Array, driven: Array) -> Array:
    """Which states follow from the `driven` ones through the nonzero entries of A."""
    links, reached = sparse.csr_array(A != 0) if len(A) > 2 * _MANY_STATES else A != 0, driven
    while ((wider := reached | (links @ reached)) != reached).any():
        reached = wider
    return reached


def driven_states(A: Array, B: Array) -> Array:
    """Which states the inputs reach through the nonzero entries of B and A."""
    return reachable_states(A, np.any(B != 0, axis=1))


def driven_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The system on its `driven_states` alone, which has the same response to the inputs."""
    driven = driven_states(A, B)
    return A[driven][:, driven], B[driven], C[:, driven]


def plant_poles(A: Array, B: Array) -> Array:
    """Those of the states that the inputs reach."""
    return eigenvalues(driven_part(A, B, A[:0])[0])


def noise_poles(A: Array, B: Array) -> Array:
    """Those of the states that the inputs do not reach."""
    undriven = ~driven_states(A, B)
    return eigenvalues(A[undriven][:, undriven])


def plant_radius(A: Array, B: Array) -> float:
    """The spectral radius without the noise's own states. A trend or a cycle can put those just beyond the circle."""
    return float(np.abs(plant_poles(A, B)).max(initial=0.0))


def reachable_basis(A: Array, B: Array, tolerance: float = 1e-10) -> Array:
    """An orthonormal basis of the states that the inputs can reach, by the staircase method."""
    basis, fresh = np.zeros((len(A), 0)), unit_columns(B)
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):  # the second pass removes the rounding of the first
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        new = directions[:, sizes > tolerance]
        basis, fresh = np.hstack([basis, new]), A @ new
    return basis


def reachable_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The system without the states that its inputs cannot reach; in its own basis if that is possible."""
    A, B, C = driven_part(A, B, C)
    size = state_sizes(A.T, unit_columns(C.T))[:, None]
    scaled = size * A / size.T
    basis = reachable_basis(scaled, size * B)
    if basis.shape[1] == len(A):
        return A, B, C
    return basis.T @ scaled @ basis, basis.T @ (size * B), C / size.T @ basis


def without_hidden_growth(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Without the unstable modes that no input reaches or no output shows.

    A transfer matrix that is realized element by element has such copies of a pole that its elements share. One state
    is eliminated for each, so that the others keep their meaning.
    """
    for _ in range(2):  # the second pass is on the dual system
        if spectral_radius(A) > 1 + 1e-6:
            triangle, basis, count = linalg.schur(
                A.T, sort=lambda real, imaginary: np.hypot(real, imaginary) > 1 + 1e-6
            )
            shifted = triangle[:count, :count].T - np.eye(count)
            driving = basis[:, :count].T @ unit_columns(B)
            driving *= np.linalg.norm(driving, axis=0) > 1e-12
            reached = reachable_basis(shifted / np.linalg.norm(shifted), driving, 1e-7)
            if reached.shape[1] < count:
                hidden = (basis[:, :count] @ null_space(reached.T, 0.5)).T
                gone = linalg.qr(hidden, pivoting=True)[2][: len(hidden)]
                kept = np.setdiff1d(np.arange(len(A)), gone)
                back = np.eye(len(A))[:, kept]
                back[gone] = -np.linalg.solve(hidden[:, gone], hidden[:, kept])
                A, B, C = A[kept] @ back, B[kept], C @ back
        A, B, C = A.T, C.T, B.T
    return A, B, C


def unit_columns(matrix: Array) -> Array:
    """Each column divided by its length; zero columns stay."""
    length = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(length > 0, length, 1.0)


def null_space(matrix: Array, tolerance: float) -> Array:
    """An orthonormal basis of the vectors that `matrix` shrinks below an absolute tolerance."""
    _, sizes, directions = np.linalg.svd(matrix)
    return directions[np.count_nonzero(sizes > tolerance) :].T


def square_root(covariance: Array) -> Array:
    """A square factor F with F F' = covariance, which may be singular and badly scaled."""
    size = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(covariance / divisor / divisor[:, None])
    return size[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def white_floor(noise_response: Callable[[Array], Array], covariance: Array) -> Array:
    """Return the floor of each output's noise spectrum, given the response to unit white noise as a function of z."""
    spectra = np.sum(np.abs(noise_response(np.exp(1j * np.linspace(0.8, np.pi, 48)))) ** 2, axis=2)
    # A fitted spectrum ripples about its floor, so its mean is taken over wide bands.
    return np.minimum(np.mean(np.split(spectra, 2), axis=1).min(axis=0), np.diag(covariance))


def hankel_realization(markov: Array, order: int) -> tuple[Array, Array, Array]:
    """A, B, C of the given order whose Markov parameters CB, CAB, ... approximate `markov` (Ho and Kalman)."""
    steps, ny, nu = markov.shape
    rows = (steps + 1) // 2
    columns = steps - rows
    index = np.add.outer(np.arange(rows), np.arange(columns))
    hankel, shifted = (markov[index + shift].transpose(0, 2, 1, 3).reshape(rows * ny, -1) for shift in (0, 1))
    left, sizes, right = np.linalg.svd(hankel, full_matrices=False)
    root = np.sqrt(np.maximum(sizes[:order], 1e-14 * sizes[0] + 1e-300))
    left, right = left[:, :order], right[:order]
    return (left.T @ shifted @ right.T) / root / root[:, None], root[:, None] * right[:, :nu], left[:ny] * root
