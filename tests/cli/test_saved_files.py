"""A finished result is never lost, and a damaged file is never taken for a whole one."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import idcontrol as idc
from idcontrol._files import write_text
from idcontrol.cli.output_folder import publish

MODEL = idc.InnovationModel(A=0.9, B=0.2, C=1, D=0, K=0.3, covariance=0.01, dt=1, u_op=50, y_op=60)


def results(text):
    return {name: partial(write_text, text=text) for name in ("model.json", "results.json", "report.html")}


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_runs_that_end_at_once_each_keep_a_whole_folder(tmp_path):
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda run: publish(tmp_path, results(str(run))), range(8)))
    folders = [tmp_path, *(tmp_path / "earlier").iterdir()]
    found = sorted("".join(path.read_text() for path in folder.glob("*.*")) for folder in folders)
    assert found == [3 * str(run) for run in range(8)]


def test_a_file_that_is_held_open_costs_no_result(tmp_path, monkeypatch):
    publish(tmp_path, results("old"))

    def rename(path, target, rename=Path.rename):
        if path.suffix == ".html":
            raise PermissionError(13, "The file is being used by another process")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.warns(idc.IdcontrolWarning, match="earlier run"):
        saved = publish(tmp_path, results("new"))
    assert [path.read_text() for path in saved.values()] == ["new"] * 3 and saved["report.html"].name == "report-2.html"
    assert (tmp_path / "report.html").read_text() == (tmp_path / "earlier/1/model.json").read_text() == "old"


def test_the_home_folder_is_expanded(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    MODEL.save("~/model.json")
    assert idc.load_model("~/model.json").u_op == idc.load_model(tmp_path / "model.json").u_op == 50


@pytest.mark.parametrize("key", ["B", "D", "K", "covariance", "dt", "u_op", "y_op", "input_names"])
def test_a_null_in_a_model_is_refused(tmp_path, key):
    MODEL.save(path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: None}))
    with pytest.raises(idc.FormatError, match=f"{key} is null"):
        idc.load_model(path)


def test_keys_nested_without_end(tmp_path):
    (tmp_path / "deep.toml").write_text("format_version=1\n" + ".".join("a" * 3000) + "=1")
    with pytest.raises(idc.FormatError):
        idc.load_scenario(tmp_path / "deep.toml")
