"""Quality columns, and one warning for each kind of doubt."""

import numpy as np
import pandas as pd
import pytest

import idcontrol as idc

U, Y = np.random.default_rng(0).standard_normal((2, 200))
ODD = np.isin(np.arange(200), range(50, 60))
DA_NAMES = ["Config Error", "Not Connected", "Device Failure", "Sensor Failure", "Last Known Value", "Comm Failure"]
DA_NAMES += ["Out of Service", "Waiting for Initial Data", "Last Usable Value", "Sensor Not Accurate", "Sub-Normal"]
BAD = [
    *(("Quality", "Good", word) for word in [*DA_NAMES, "Engineering Units Exceeded", "Not good"]),
    ("Quality", "OPC_QUALITY_GOOD", "OPC_QUALITY_LAST_KNOWN"),
    *(("Quality", good, bad) for good in (0xC0, 0x1C0, 0xD9, 0x80C0 - 2**16) for bad in (0x118, 0x8018 - 2**16, 0x54)),
    ("StatusCode", 0x400, 0x4000_0400),
    *((name, True, False) for name in ("Quality", "Good", "IsGood", "y.Valid")),
    ("Good", 1, 0),
    ("Questionable", False, True),
]
GOOD = [
    *(("Quality", 0, code) for code in (0x402, 0x500, 0x96_0000)),
    *(("Quality", "Good", word) for word in ("Good, local override", "GoodEngineeringUnitsExceeded", "")),
    ("Quality", 0xC0, 0x2D8),
    *((heater, 0, 50) for heater in ("Q", "Q1")),
    ("Quality", 0xC0, 0xC4),
    ("Status", True, False),
    ("Status", 1000, 3000),
    ("Error flag", "none", "No error"),
    ("Substituted", False, True),
]


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("case", BAD + GOOD, ids=str)
def test_words_and_codes(tmp_path, case, saved):
    name, usual, odd = case
    frame = pd.DataFrame({"u": U, "y": Y, name: np.where(ODD, odd, usual)})
    frame.to_csv(tmp_path / "a.csv", index=False)
    data = idc.read_data(tmp_path / "a.csv" if saved else frame, "u", "y", dt=1)
    np.testing.assert_array_equal(np.isnan(data.y[:, 0]), ODD & (case in BAD))


@pytest.mark.parametrize("long", [False, True])
def test_pi_has_several_flags_for_a_value(long):
    doubted = np.roll(ODD, 30)
    frame = pd.DataFrame({"Timestamp": range(200), "Value": Y, "UnitsAbbreviation": "m", "Good": ~ODD})
    frame = frame.assign(Questionable=doubted, Substituted=np.roll(ODD, 90), **{"Tag": "y"} if long else {})
    with pytest.warns(idc.IdcontrolWarning) as caught:
        data = idc.read_data(frame, None, "y" if long else "Value", "Timestamp")
    np.testing.assert_array_equal(np.isnan(data.y[:, 0]), ODD | doubted)
    assert len(caught) == 1 and len(idc.inspect(frame).table) == 1


def test_the_only_signal_has_all_the_flags():
    with pytest.warns(idc.IdcontrolWarning):
        data = idc.read_data(pd.DataFrame({"Good": ~ODD, "Timestamp": range(200), "Value": Y}), None, "Value", 1)
    np.testing.assert_array_equal(np.isnan(data.y[:, 0]), ODD)


def test_a_flag_belongs_to_the_signal_that_it_names():
    frame = pd.DataFrame({"a": U, "b": Y, "a_quality": np.where(ODD, "Bad", "Good"), "b_quality": "Good"})
    with pytest.warns(idc.IdcontrolWarning):
        data = idc.read_data(frame, None, ["a", "b"], dt=1)
    np.testing.assert_array_equal(np.isnan(data.y), np.c_[ODD, 0 * ODD])


def test_one_warning_for_each_kind_and_the_rows_in_the_notes():
    y = np.random.default_rng(0).standard_normal((200, 12))
    for column in range(12):
        y[10 * column : 10 * column + 3, column] = np.inf if column < 3 else np.nan
    with pytest.warns(idc.IdcontrolWarning) as caught:
        data = idc.read_data(pd.DataFrame(y).add_prefix("y"), None, range(12), dt=1)
    infinite, missing = (str(warning.message) for warning in caught)
    assert infinite.endswith("2 more of this kind: 'y1' (3 rows), 'y2' (3 rows).")
    assert missing.startswith("Output 'y3' is missing") and "8 more of this kind, such as 'y4' (3 rows)" in missing
    assert "Output 'y11' is missing in samples 110, 111, 112." in data.notes
