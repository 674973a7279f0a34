"""`design` with an application file, and its report of rare readings."""

from pathlib import Path

import numpy as np
import pytest

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
FILE, LAG = Path(__file__).parents[1] / "samples" / "application-1.toml", idc.Transfer.lags


def test_a_design_takes_roles_limits_and_knowledge_from_the_file_and_missing_weights_from_the_record():
    system = idc.TransferMatrix([[LAG(0.05, 3), LAG(1, 4), LAG(0.2, 3)], [LAG(0.5, 5), LAG(0.4, 6), LAG(2, 5)]])
    plant = idc.Plant(system, 1, sensor_noise=0.05, input_names=["feed", "gas", "steam"], output_names=["dp", "temp"])
    data = idc.Experiment(300, hold=6).run(plant)
    best = idc.design(data, {"horizon": 15}, application=FILE, candidates=[idc.Process(1)], detunes=[1])
    sized = best.objective.sized(2, 2)
    assert (best.model.input_names, best.measured) == (("steam", "gas", "feed"), ["feed"])
    assert best.model.gain[1, 2] == 0 and best.model.gain[0] == pytest.approx([2, 0.4, 0.5], abs=0.05)
    assert best.objective.horizon == 15 and sized.u_max.tolist() == [3, 2] and sized.u_price.tolist() == [1, 0]
    assert np.diag(sized.Q) == pytest.approx([1 / data.y[:, 1].var(), 0], rel=0.2)
    assert sized.R[1, 1] == 7 and 0 < sized.R[0, 0] != 1


def test_a_design_keeps_an_analysers_reports_for_its_figures():
    data = idc.Experiment(1600, hold=20).run(idc.Plant(idc.TransferMatrix(LAG(1, 15)), 1, sensor_noise=0.02))
    rare = data.replace(y=np.where(np.arange(1600)[:, None] % 4 == 1, data.y, np.nan))
    best = idc.design(rare, candidates=[idc.Process(1)], detunes=[1])
    assert np.sum(~np.isnan(np.array(best.details["simulation"]["measured"], dtype=float))) == 400
