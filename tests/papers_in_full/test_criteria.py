"""The criteria paper's tables are from one record, so a cell can agree only within the scatter between records."""

import numpy as np
import pandas as pd
import pytest
from papers_in_full.criteria import PRINTED, ours

RECORDS = 2
PLANT, NOISE = ["gain", "lag1", "lag2", "delay"], ["noise_gain", "noise_lag", "sensor_std", "ratio"]
# Standard deviations between records, from the benchmark's run on twelve.
RIGHT = pd.Series([0.011, 0.34, 0.2, 0.21, 0.016, 0.22, 0.006, 0.077, 32], [*PLANT, *NOISE, "V"])
SIMPLE = pd.Series([0.037, 0.28, 0.14, 0.018, 0.005, 0.085, 38], PRINTED["V"].columns)
STATIONARY = [1, 4, 8, 20, 40]
"""Beyond these the paper's single-step fits jump about, although such long predictors no longer differ."""


def mean(table):
    return sum(ours(seed)[table].astype(float) for seed in range(RECORDS)) / RECORDS


def agree(found, printed, scatter):
    return bool(np.all(np.abs(found - printed).to_numpy() < 3.5 * np.sqrt(1 + 1 / RECORDS) * np.asarray(scatter)))


def cells_agree(table, columns, rows=slice(None)):
    scatter = SIMPLE if table in ("V", "VI") else RIGHT
    return agree(mean(table).loc[rows, columns], PRINTED[table].loc[rows, columns], scatter[columns])


@pytest.mark.slow
def test_all_48_fits_converge():
    assert all(sum(table["converged"].sum() for table in ours(seed).values()) == 48 for seed in range(RECORDS))


@pytest.mark.parametrize("table", PRINTED)
def test_the_plants_parameters(table):
    columns = [name for name in PLANT if name in PRINTED[table]]
    assert cells_agree(table, columns, STATIONARY if table in ("I", "III", "V") else slice(None))


@pytest.mark.parametrize("table", ["I", "II", "III", "IV"])
def test_the_right_structure_finds_the_true_plant_at_every_horizon(table):
    assert (np.abs(mean(table)[PLANT] - [1, 1, 3, 5.2]) < 3.5 * RIGHT[PLANT] / np.sqrt(RECORDS)).all(axis=None)


def test_the_noise_parameters_where_the_criterion_determines_them():
    assert cells_agree("I", ["noise_lag", "ratio"], [1]) and cells_agree("III", NOISE, [1])
    assert cells_agree("II", ["ratio"]) and cells_agree("II", ["noise_lag"], [1, 4, 8, 20])
    assert cells_agree("IV", NOISE, [1, 4]) and cells_agree("VI", ["noise_gain", "ratio"])
    assert cells_agree("V", ["noise_gain", "sensor_std", "ratio"], STATIONARY)
    assert agree(mean("VI")["sensor_std"], PRINTED["VI"].eval("noise_gain / ratio"), SIMPLE["sensor_std"])


def test_a_long_single_step_determines_the_total_noise():
    total = "(noise_gain**2 / (2 * noise_lag) + sensor_std**2) ** 0.5"
    for seed in range(RECORDS):
        found = ours(seed)["III"].eval(total)
        assert found[STATIONARY].to_numpy() == pytest.approx(PRINTED["III"].eval(total)[STATIONARY], rel=0.08)
        assert found.loc[40:].to_numpy() == pytest.approx(np.sqrt(0.2**2 / 2 + 0.2**2), rel=0.06)


def test_the_integrator_vanishes_from_eight_steps_on_but_not_under_multi_step_likelihood():
    for tables in (PRINTED, *map(ours, range(RECORDS))):
        assert (tables["V"].loc[8:, "ratio"] < 0.1 * tables["V"].loc[1, "ratio"]).all()
        assert tables["VI"]["ratio"].to_numpy() == pytest.approx(tables["VI"].loc[1, "ratio"], rel=0.2)


def test_multi_step_likelihood_keeps_the_one_step_fit_where_table_iv_drifts():
    found = mean("IV").assign(V=lambda table: table["V"] / table.index)[RIGHT.index]
    assert (np.abs(found - found.loc[1]) < RIGHT / 2).all(axis=None)
    assert PRINTED["IV"].loc[200, "V"] / 200 - PRINTED["IV"].loc[1, "V"] > RIGHT["V"]


def test_the_losses():
    assert cells_agree("III", ["V"], STATIONARY) and cells_agree("V", ["V"], STATIONARY)
    for table, rows, scatter in (
        ("I", STATIONARY, 4),
        ("II", slice(None), 5),
        ("IV", slice(None), 32),
        ("VI", slice(None), 38),
    ):
        steps = 1 if table == "I" else PRINTED[table].index
        assert agree((mean(table)["V"] / steps).loc[rows], (PRINTED[table]["V"] / steps).loc[rows], scatter)


def test_the_losses_of_the_tables_hang_together_as_the_papers_do():
    for tables in (PRINTED, *map(ours, range(RECORDS))):
        squares, steps = tables["I"]["V"], tables["I"].index
        assert tables["III"]["V"].to_numpy() == pytest.approx(1000 * np.log(2 * np.pi * np.e * squares / 2000), abs=2)
        summed = np.cumsum(np.interp(np.arange(1, 41), steps, squares))[steps[:5] - 1]
        assert tables["II"]["V"].to_numpy()[:5] == pytest.approx(summed, rel=0.015)
        assert (tables["VI"]["V"] / steps).to_numpy() == pytest.approx(tables["V"].loc[1, "V"], abs=10)
