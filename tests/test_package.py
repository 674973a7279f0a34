"""The layers, the public names, the stored formats and the manual."""

import ast
import doctest
import json
import os
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
from plants import armax_record

import idcontrol as idc

ROOT = Path(__file__).parents[1]
LAYERS = [
    "data",
    "models",
    "identify",
    "inference",
    "mpc",
    "simulation",
    "baselines",
    "synthesis",
    "runtime",
    "studies",
    "report",
    "cli",
]
MAY_IMPORT = {layer: set(LAYERS[:place]) for place, layer in enumerate(LAYERS)}
MAY_IMPORT["mpc"] = {"data", "models"}
MAY_IMPORT["simulation"] = {"data", "models", "mpc"}
FOLDERS = {
    "identify": "regression records optimise structures criteria diagnostics problems results estimators fitting",
    "inference": "impulse cleaning search nonlinear posterior changes",
    "mpc": "estimation problem stepping supervision export",
    "synthesis": "tuning experiment explanation",
}


def imports():
    """The modules of the package that each one imports, inside functions and for type checkers too."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("idcontrol/**/*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {member if member in paths else node.module for member in members}
            elif isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
    return {name: imported & set(paths) for name, imported in found.items()}


def test_imports_point_down_the_layers():
    for name, imported in imports().items():
        layer, *used = (module.partition(".")[2].partition(".")[0] for module in (name, *imported))
        allowed = {"cli"} if layer == "__main__" else MAY_IMPORT.get(layer, set()) | {layer}
        assert set(used) & set(LAYERS) <= allowed, name


@pytest.mark.parametrize("part", FOLDERS)
def test_imports_point_down_the_folders(part):
    folders = [f"idcontrol.{part}.{folder}." for folder in FOLDERS[part].split()]
    assert len(folders) == len(list((ROOT / "idcontrol" / part).glob("*/__init__.py")))
    graph = imports()
    place = {name: k for name in graph for k, folder in enumerate(folders) if name.startswith(folder)}
    assert not [(name, used) for name in place for used in graph[name] if place.get(used, 0) > place[name]]


def test_no_folder_takes_the_name_of_a_public_function():
    assert not {path.name for path in (ROOT / "idcontrol").iterdir()} & set(idc.__all__)


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(imports()).static_order())) > 50


API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
NOT_ERRORS = [name for name in idc.__all__ if not name.endswith(("Error", "Warning", "InsufficientData"))]


def test_the_api_page_lists_every_name():
    assert sorted(re.findall(r"^::: idcontrol\.(\w+)$", API, re.MULTILINE)) == sorted(idc.__all__)


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
@pytest.mark.parametrize("name", NOT_ERRORS)
def test_each_docstring_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", API, re.DOTALL)[1], names := {})
    examples = doctest.DocTestParser().get_doctest(getattr(idc, name).__doc__, names, name, None, None)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert tried and not failed


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_examples_and_links_of_the_manual_work(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text))
    for language, example in re.findall(r"```(python|toml|console)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(example, names)
        elif language == "toml":
            Path("example.toml").write_text(example, encoding="utf-8")
            assert idc.compare("example.toml", runs=1).table["cost_ratio"][0] < 1.25
        else:
            for command in re.findall(r"^\$ (idcontrol .*)$", example, re.MULTILINE):
                subprocess.run(f'"{sys.executable}" -m {command}', shell=True, check=True, capture_output=True)


def test_a_design_of_format_version_3_and_a_controller_of_version_2_open():
    design = idc.load_design(ROOT / "tests" / "samples" / "design-3.json")
    assert design.observer and design.model.gain.item() == pytest.approx(2, rel=0.05)
    fresh, stored = design.controller(), idc.load_controller(ROOT / "tests" / "samples" / "controller-2.json")
    for y in (0.0, 0.1, 0.3):
        fresh.step(y, 1.0)
    assert stored.step(0.5, 1.0) == pytest.approx(fresh.step(0.5, 1.0), abs=1e-6)


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_a_stored_basis_opens_and_is_tuned_again():
    design = idc.load_design(ROOT / "tests" / "samples" / "design-4-basis.json")
    gains = [item.model.gain.item() for item in (design, design.with_pair("y1", "u1", idc.Transfer.lags(4, 5)))]
    assert gains == pytest.approx([2, 4], rel=0.05)


def test_the_formats_with_a_time_unit_open_and_an_older_design_recovers_its_own(tmp_path):
    samples = ROOT / "tests" / "samples"
    design, stored = idc.load_design(samples / "design-4.json"), idc.load_controller(samples / "controller-3.json")
    fresh = design.controller()
    assert [fresh.step(y, 1.0) for y in (0.0, 0.1, 0.3, 0.5)][-1] == pytest.approx(stored.step(0.5, 1.0), abs=1e-6)
    assert stored.model.time_unit == idc.load_model(samples / "model-3.json").time_unit == "min"
    older = json.loads((samples / "design-3.json").read_text(encoding="utf-8"))
    older["details"]["time_unit"] = "h"
    (tmp_path / "older.json").write_text(json.dumps(older), encoding="utf-8")
    assert idc.load_design(tmp_path / "older.json").controller().model.time_unit == "h"
    assert idc.load_model(samples / "model-2.json").time_unit is None


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
def test_the_first_format_of_a_file_of_what_is_known_opens():
    fit = idc.fit(armax_record(samples=200), idc.Process(1), known=ROOT / "tests" / "samples" / "known-1.toml")
    assert fit.model.gain.item() >= 3 - 1e-6


@pytest.mark.filterwarnings("ignore::idcontrol.IdcontrolWarning")
@pytest.mark.parametrize(
    "method",
    [
        idc.ARX(2, 2),
        idc.StateSpace(2),
        idc.Subspace(2),
        idc.ByOutput([idc.Process(1)]),
        idc.Recursive(idc.ARX(2, 2)),
        idc.HammersteinWiener(idc.Process(1), inputs=False, knots=3),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_kind_of_fit_has_its_records_time_unit(method):
    assert idc.fit(armax_record(samples=200).replace(time_unit="h"), method).model.time_unit == "h"


def test_files_of_format_version_1_open():
    samples = ROOT / "tests" / "samples"
    assert idc.load_model(samples / "model-1.json").gain[0, 0] == pytest.approx(2.0)
    assert idc.load_scenario(samples / "scenario-1.toml").candidates[1].criterion.horizon == 5
    comparison, design = idc.load_comparison(samples / "comparison-1.json"), idc.load_design(samples / "design-1.json")
    assert comparison.table["runs"].tolist() == [2, 2] and comparison.table["cost_ratio"][0] == pytest.approx(
        1, abs=0.05
    )
    assert design.controller().step(design.model.y_op, 100.0) == pytest.approx([2.0])


def test_every_result_can_be_plotted():
    data = armax_record(samples=200)
    fit = idc.fit(data, idc.ARX(2, 2))
    mpc = idc.MPC(fit.model, idc.Objective(7))
    loop, track = idc.simulate_loop(mpc, fit.model, np.ones(30)), idc.Recursive(idc.ARX(2, 2)).run(data)
    for result, values in (
        (data, data.y),
        (loop, loop.z),
        (mpc.plan, mpc.plan.y),
        (track, track["b1"]),
        (fit, fit.model.step_response(5)),
    ):
        drawn = [np.asarray(line.get_ydata(), dtype=float) for line in idc.plot(result).axes[0].lines]
        assert any(np.isin(np.ravel(values), line).all() for line in drawn)


def test_it_works_with_nowhere_to_keep_compiled_code():
    script = "import idcontrol as idc; print(idc.InnovationModel(0.5, 1, 1, 0, 0, 1, 1).simulate([1, 1, 1])[-1, 0])"
    no_folder = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    assert (
        subprocess.run(
            [sys.executable, "-c", script], env=os.environ | no_folder, capture_output=True, text=True, check=True
        ).stdout
        == "1.5\n"
    )
