"""Whether the figures can be read."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import idcontrol as idc
from idcontrol.report.drawing import label
from idcontrol.report.figures import record, step_responses


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("reactor_feed_flow", ["reactor_feed_", "flow"]),
        ("Unit2.FIC-2100.Setpoint", ["Unit2.FIC-2100.", "Setpoint"]),
        ("top reflux drum level", ["top reflux drum", "level"]),
        ("Reaktorinnentemperatur", ["Reaktorinnentemp", "eratur"]),
        ("separator_underflow_controller_output12", ["separator_underf", "low_controller_o", "utput12"]),
    ],
)
def test_a_long_name_breaks_between_its_parts_if_it_can(name, lines):
    assert label(name).split("\n") == lines


@pytest.mark.parametrize("size", [2, 6])
def test_no_caption_covers_its_response_wherever_the_band_lies(size):
    rng, names = np.random.default_rng(0), list("abcdef"[:size])
    lag = 1 - np.exp(-np.arange(100) / 8)[:, None, None]
    responses = lag * rng.normal(size=(size, size))
    band = "band", *(responses + side * lag * 10 ** rng.uniform(-2, 1.5, (size, size)) for side in (-1, 1))
    captions = dict.fromkeys(np.ndindex(size, size), ("clear", "clear, K 0.312\nτ 36.6 min, θ 18.4 h"))
    figure = step_responses({"model": responses}, 1.0, names, names, band, captions=captions)
    FigureCanvasAgg(figure).draw()
    for panel in figure.axes:
        points = panel.transData.transform(panel.lines[0].get_xydata())
        assert panel.texts[0].get_window_extent().count_contains(points) == 0


@pytest.mark.parametrize("phase", range(4))
def test_an_axis_spans_an_analysers_reports_in_whichever_rows_they_come(phase):
    y = np.full(9001, np.nan)
    y[phase::12] = 10 + 3 * np.sin(np.arange(len(y[phase::12])))
    low, high = record(idc.Data(None, y, check=False), {"simulated": np.full((9001, 1), 10.0)}).axes[0].get_ylim()
    assert 6 < low < 7 and 13 < high < 14


def test_a_plan_shows_its_band_and_the_limits_that_it_comes_near():
    model = idc.InnovationModel(0.8, 0.4, 1, 0, 0.2, 1e-4, dt=1)
    mpc = idc.MPC(model, idc.Objective(10, u_min=-50, u_max=0.7))
    mpc.step(0, 1, schedule={"y_max": [0.5] * 4 + [0.9]})
    output, valve = (
        [line.get_ydata() for line in panel.lines if line.get_label() == "limit"] for panel in idc.plot(mpc.plan).axes
    )
    assert np.array_equal(output, [[np.nan, *[0.5] * 4, *[0.9] * 6]], equal_nan=True) and np.unique(valve) == [0.7]
    heights = idc.plot(mpc.plan).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (mpc.plan.y_low.min(), mpc.plan.y_high.max())
