"""JSON, JSON Lines, TDMS and lines of label: value."""

import json

import numpy as np
import pandas as pd
import pytest
from nptdms import ChannelObject, TdmsWriter

import idcontrol as idc

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"time": np.arange(40) / 2, "u": RNG.normal(size=40), "y": RNG.normal(size=40)}).round(4)
ROWS, RECORDS, COLUMNS = FRAME.to_numpy().tolist(), FRAME.to_dict("records"), FRAME.to_dict("list")


def assert_is_the_record(data, rows=40):
    assert data.dt == 0.5
    np.testing.assert_allclose(np.hstack([data.u, data.y]), FRAME[["u", "y"]][:rows], atol=1e-12)


def written(tmp_path, text):
    (tmp_path / "log").write_text(text, "utf-8")
    return tmp_path / "log"


@pytest.mark.parametrize(
    "text",
    [
        *(FRAME.to_json(orient=orient) for orient in ("records", "columns", "index", "split", "table")),
        FRAME.to_json(orient="records", lines=True),
        FRAME.to_json(orient="records", lines=True).replace("\n", "\r"),
        json.dumps({"unit": "m", "gains": [1, 2], "log": COLUMNS}, indent=2),
        json.dumps([list(FRAME), *ROWS]),
        "\ufeff" + json.dumps({"meta": {"rig": 2}, "samples": RECORDS}),
    ],
    ids=range(10),
)
def test_json_with_names(tmp_path, text):
    assert_is_the_record(idc.read_data(written(tmp_path, text), "u", "y", "time"))


@pytest.mark.parametrize("document", [ROWS, {"run": ROWS, "unit": "m"}, list(COLUMNS.values())], ids=range(3))
def test_json_without_names(tmp_path, document):
    path = written(tmp_path, json.dumps(document, indent=2))
    assert_is_the_record(idc.read_data(path, 1, 2, 0))
    assert idc.inspect(path).options == {"time": 0}


def test_nested_records_and_a_stored_sample_time(tmp_path):
    samples = [{"drive": {"volts": u}, "state": [y, 0]} for _, u, y in ROWS]
    assert_is_the_record(
        idc.read_data(written(tmp_path, json.dumps({"dt": 0.5, "log": samples})), "drive.volts", "state[0]")
    )


@pytest.mark.parametrize(
    "document",
    [
        [COLUMNS, FRAME[:30].to_dict("list")],
        {"first": RECORDS, "second": RECORDS[:30]},
        {"runs": [{"name": "a", "data": RECORDS}, {"name": "b", "data": RECORDS[:30]}]},
        [record | {"run": run} for run, count in enumerate((40, 30)) for record in RECORDS[:count]],
    ],
    ids=range(4),
)
def test_several_runs_are_several_records(tmp_path, document):
    first, second = idc.read_data(written(tmp_path, json.dumps(document)), "u", "y", "time")
    assert_is_the_record(first)
    assert_is_the_record(second, 30)


def test_damaged_json(tmp_path):
    with pytest.raises(idc.DataError, match="truncated or is not JSON"):
        idc.read_data(written(tmp_path, json.dumps(RECORDS)[:-20]), "u", "y")
    with pytest.raises(idc.DataError, match="no table"):
        idc.read_data(written(tmp_path, '{"u": 1}'), "u", "y")
    with pytest.warns(idc.IdcontrolWarning, match="last line"):
        data = idc.read_data(written(tmp_path, FRAME.to_json(orient="records", lines=True)[:-9]), "u", "y", "time")
    assert_is_the_record(data, 39)


def test_tdms_groups_and_rates(tmp_path):
    def channel(group, name, every=1):
        return ChannelObject(group, name, FRAME[name].to_numpy()[::every].copy(), {"wf_increment": 0.5 * every})

    with TdmsWriter(tmp_path / "runs.tdms") as writer:
        writer.write_segment([channel(group, name) for group in "ab" for name in "uy"])
    runs = idc.read_data(tmp_path / "runs.tdms", "u", "y")
    assert len(runs) == 2
    assert_is_the_record(runs[1])
    with TdmsWriter(tmp_path / "rates.tdms") as writer:
        writer.write_segment([channel("a", "u", 2), channel("a", "y")])
    data = idc.read_data(tmp_path / "rates.tdms", "u", "y")
    np.testing.assert_array_equal(data.u[:, 0], np.repeat(FRAME["u"][::2], 2))
    (tmp_path / "cut.tdms").write_bytes((tmp_path / "rates.tdms").read_bytes()[:4] + bytes(9))
    with pytest.raises(idc.DataError):
        idc.read_data(tmp_path / "cut.tdms", "u", "y")


@pytest.mark.parametrize(
    "line", ["time:{},u:{},y:{}", "time = {} s\tu = {} V\ty = {} °C", "time: {}\nu: {}\ny: {}", "time: {} u: {} y: {}"]
)
def test_lines_of_labels_and_values(tmp_path, line):
    text = "\n".join(["Starting", *(line.format(*row) for row in ROWS)])
    assert_is_the_record(idc.read_data(written(tmp_path, text), "u", "y", "time"))


def test_a_terminals_timestamps_and_a_line_that_is_no_sample(tmp_path):
    lines = [f"10:00:{time:06.3f} -> u: {u} y: {y}" for time, u, y in ROWS]
    with pytest.warns(idc.IdcontrolWarning, match="line 1, with no label"):
        assert_is_the_record(idc.read_data(written(tmp_path, "\n".join(["gain: 3", *lines])), "u", "y", "time"))
