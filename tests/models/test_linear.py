import numpy as np
import pytest

from idcontrol.models.linear import transfer_at


@pytest.mark.parametrize("seed", range(5))
def test_a_frequency_response_is_exact_in_any_units_and_with_a_state_that_only_the_input_drives(seed):
    rng, z = np.random.default_rng(seed), np.exp(1j * np.linspace(0.01, 3, 7))
    A, B, C = 0.3 * rng.normal(size=(6, 6)), rng.normal(size=(6, 2)), np.eye(6)[np.arange(6) != 3]
    A[3] *= 1e-38  # as a lag far shorter than a sample leaves it
    dense, units = [C @ np.linalg.solve(point * np.eye(6) - A, B) for point in z], 10 ** rng.uniform(-6, 6, (6, 1))
    found = transfer_at(A * units / units.T, B * units, C / units.T, np.zeros((5, 2)), z)
    assert found == pytest.approx(np.array(dense), abs=1e-9)
