"""What ties the committed results to the code, and the papers' verdicts to the results."""

import functools
import json
import re
from collections import Counter

import matplotlib.pyplot as plt
import numpy as np
import papermill
import pytest
import xarray as xr
import yaml
from helpers import ROOT

import mlpaper as ml
from mlpaper.compendium import Claim, Page, Table
from mlpaper.compendium.agreement import digest, on_points_of
from mlpaper.compendium.claims import VERDICTS
from mlpaper.compendium.files import CONTROLS, product_paths
from mlpaper.compendium.nested_risk import first_asset_priced, level_statistics, paper_method
from mlpaper.compendium.page import AGREES
from mlpaper.compendium.prose import OUT_OF_STEP
from workflow.findings import CONTRADICTED, account
from workflow.gallery import gallery
from workflow.settings import Settings, find_notebooks

NOTEBOOKS = find_notebooks(ROOT)
MAKERS = {name: found for name, found in NOTEBOOKS.items() if product_paths(name)}
IN_ALL = {name: found for name, found in MAKERS.items() if not name.startswith("calibration/")}
NAME = "paper/fig_1_call"


def notebook(output, samples, vol=0.2, rate=2, height=1.0):
    """A small one, whose kernel, rule and figure can each be changed."""
    page = Page(NAME, output, samples=samples)
    problem = ml.Paths(ml.GBM(1, vol), ml.Call(1))
    data = page.full_scale(
        ml.diagnose(problem, 3, samples, seed=samples)[["mean", "mean_stderr", "samples"]]
    )
    figure, axis = plt.subplots(figsize=(3, 2))
    axis.plot(data.level, data["mean"] * [height, 1, 1], "o")
    axis.set_ylim(-0.02, 0.1)
    page.save(data, figure, [Claim.about("price", rate * 0.04, data["mean"].sum())], "A caption.")
    plt.close(figure)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "Snakefile").touch()
    monkeypatch.chdir(tmp_path)
    with plt.rc_context():
        notebook(".", 400_000)
        yield tmp_path


def test_a_quick_run_on_other_samples_agrees(checkout, capsys):
    notebook(None, 20_000)
    assert capsys.readouterr().out.startswith(f"{AGREES}\nThey have samples = 400000.\nTo see")
    shown, kept = (
        xr.load_dataset(checkout / f / f"data/{NAME}.nc") for f in ("build/by_hand", ".")
    )
    xr.testing.assert_identical(shown, kept)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"vol": 0.23}, "disagree on mean"),
        ({"rate": 3}, "verdict on 'price'"),
        ({"height": 0.97}, f"figures/{NAME}.png"),
    ],
    ids=["changed kernel", "stale verdict", "stale figure"],
)
def test_what_is_out_of_step_is_named(checkout, capsys, change, fault):
    notebook(None, 20_000, **change)
    assert re.search(f"{OUT_OF_STEP}.*{fault}", capsys.readouterr().out)


@pytest.mark.parametrize("edit", ["number", "verdict"])
def test_the_least_edit_by_hand_shows(checkout, capsys, edit):
    data = xr.load_dataset(path := checkout / f"data/{NAME}.nc")
    if edit == "number":
        data["mean"][2] *= 1 + 1e-9
    else:
        data.attrs["claims"] = data.claims.replace("reproduced", "differs")
    data.to_netcdf(path)
    notebook(None, 20_000)
    assert "has been edited" in capsys.readouterr().out


def test_coordinates_that_differ_in_their_last_bits_are_the_same_points():
    tolerances = np.array([0.1, 0.2])
    full = xr.Dataset({"cost": ("tol", [1.0, 2.0])}, {"tol": tolerances})
    rounded = full.assign_coords(tol=np.nextafter(tolerances, 1))
    assert on_points_of(full, rounded).identical(full)
    assert on_points_of(full, other := full.assign_coords(tol=[0.1, 0.2001])).identical(other)


def test_a_readers_own_run_is_kept_if_asked_for_or_if_it_goes_further(checkout, capsys):
    kept = xr.load_dataset(checkout / f"data/{NAME}.nc")
    assert Page(NAME, "mine", samples=1).full_scale(own := kept.copy()) is own
    further = xr.concat([kept, kept.isel(level=[0]).assign_coords(level=[9])], "level")
    assert Page(NAME, None, samples=1).full_scale(further) is further
    assert "lacks some of this run's level" in capsys.readouterr().out


def test_a_comparison_of_nothing_does_not_pass(checkout, capsys):
    elsewhere = xr.Dataset(
        {"mean": ("level", [0.0]), "mean_stderr": ("level", [1.0])}, {"level": [9]}
    )
    assert Page(NAME, None, samples=1).full_scale(elsewhere) is elsewhere
    assert "shares no value" in capsys.readouterr().out


def test_neither_nan_nor_a_huge_error_bar_passes(checkout, capsys):
    kept = xr.load_dataset(checkout / f"data/{NAME}.nc")
    for broken in (
        kept * np.nan,
        kept.assign(mean=2 * kept["mean"], mean_stderr=1 + kept.mean_stderr),
    ):
        Page(NAME, None, samples=1).full_scale(broken.assign(samples=kept.samples))
        assert "disagree on mean" in capsys.readouterr().out


def test_a_stale_table_shows(checkout, capsys):
    for output, cell in (".", 1), (None, 2):
        page = Page("paper/table_1_x", output)
        page.save(page.full_scale(xr.Dataset({"x": 1.0})), Table([{"x": cell}]), [])
    assert "committed figures/paper/table_1_x.md" in capsys.readouterr().out


def test_prose_that_a_verdict_contradicts_is_flagged(checkout):
    (checkout / "notebooks/paper").mkdir(parents=True)
    (checkout / "notebooks/paper/findings.md").write_text("Only {{fig_1: gain | differs}}.")
    assert account("paper", {NAME: [Claim.about("the gain", 10, 2)]}, {}) == "Only 2."
    assert CONTRADICTED in account("paper", {NAME: [Claim.about("the gain", 10, 9)]}, {})
    with pytest.raises(SystemExit, match="fits nothing"):
        account("paper", {NAME: []}, {})


def test_results_stored_by_the_first_release_still_make_a_gallery(checkout):
    old = {"statement": "x", "paper": "1", "ours": "–", "rule": "–", "verdict": "not comparable"}
    old |= {"value": None, "stderr": None, "note": "Why.", "timed": False}
    xr.Dataset(attrs={"claims": json.dumps([old])}).to_netcdf(checkout / f"data/{NAME}.nc")
    assert "| x | not comparable | 1 | – | – | Why. |" in gallery(
        {NAME: next(iter(IN_ALL.values()))}, checkout, "full"
    )


@functools.cache
def stored(name):
    return xr.load_dataset(ROOT / f"data/{name}.nc")


def test_every_notebook_has_its_committed_result_and_agreed_with_it():
    """nbval holds each notebook to these stored outputs."""
    settings = Settings.checked(yaml.safe_load((ROOT / "config.yaml").read_text()), NOTEBOOKS)
    for name, found in MAKERS.items():
        text, data = (ROOT / f"notebooks/{name}.ipynb").read_text(), stored(name)
        assert found.defaults["output"] is None
        assert set(papermill.inspect_notebook(ROOT / f"notebooks/{name}.ipynb")) == set(
            found.defaults
        )
        assert f"(../../figures/{name}." in text
        expected = found.defaults | settings.parameters[name]
        expected = {k: v for k, v in expected.items() if k not in CONTROLS}
        assert json.loads(data.parameters) == expected, name
        if name in IN_ALL:
            assert AGREES in text and OUT_OF_STEP not in text and "nbval-" not in text, name
            assert data.caption and data.digest == digest(data), name


def test_the_gallery_is_what_the_committed_data_gives(monkeypatch):
    monkeypatch.chdir(ROOT)
    text = gallery(IN_ALL, ROOT, "full")
    assert text == (ROOT / "figures/README.md").read_text()
    assert CONTRADICTED not in text


def verdicts_in(folder):
    claims = (c for n in IN_ALL if n.startswith(folder) for c in json.loads(stored(n).claims))
    return Counter(c["verdict"] for c in claims if c["source"] and c["verdict"] in VERDICTS)


def test_the_readme_counts_the_claims_as_the_data_does():
    readme = (ROOT / "README.md").read_text()
    lines = re.findall(r"^(- .*?notebooks/(\w+)/0_intro.*)", readme, re.MULTILINE)
    for line, folder in lines:
        verdicts = verdicts_in(folder)
        assert f"{verdicts['reproduced']} of {verdicts.total()}" in line
        assert ["none differs", "1 differs", "2 differ"][verdicts["differs"]] in line
    abr = json.loads(stored("smoothing/fig_c_2_heston_weak_error").claims)[1]
    assert f"weak order {abr['paper']} has order {abr['lowest']:.0f}" in readme
    assert len(lines) >= 4


def test_no_sampled_result_holds_a_time_and_few_claims_are_left_open():
    for name in IN_ALL:
        assert not any("seconds" in str(key) for key in stored(name)), name
        assert not any(claim["timed"] for claim in json.loads(stored(name).claims)), name
        assert not stored(name).attrs.get("withheld"), name
    assert verdicts_in("")["inconclusive"] <= 2


def test_whatever_we_call_wrong_has_a_check_without_the_library():
    for name, found in IN_ALL.items():
        code = found.plain_numpy[0]
        assert "mlpaper" not in code and not re.search(r"\b(ml|data|page)\.", code), name
        claims = json.loads(stored(name).claims)
        if any(claim["source"] and claim["verdict"] == "differs" for claim in claims):
            assert code in (ROOT / "figures/README.md").read_text() and code, name


def test_thinned_scenarios_and_twins_keep_their_expectations():
    problems = {method: paper_method(16, method) for method in ("MLMC", "smoothed MLMC")}
    thinned = level_statistics(problems, [32, 32, 32, 20_000], seed=3).isel(level=-1)
    antithetic = paper_method(16, "AMLMC")
    for method, alike in zip(problems, (antithetic, first_asset_priced(antithetic)), strict=True):
        ours = thinned.sel(variant=method)
        whole, twin = (
            ml.diagnose(problem, 4, [32, 32, 32, count], seed=4).isel(level=-1)
            for problem, count in ((problems[method], 10_000), (ml.smooth(alike), 300))
        )
        for name, other in ("variance", whole), ("kurtosis", whole), ("mean", twin):
            error = np.hypot(ours[f"{name}_stderr"], other[f"{name}_stderr"])
            assert abs(ours[name] - other[name]) < 4.5 * error


def test_what_the_notebooks_of_release_6083150_import_is_still_there():
    lines, names = (ROOT / "tests/saved/version_2_notebook_imports.txt").read_text(), {}
    exec(lines, names)
    assert {line.split()[-1] for line in lines.splitlines()} <= set(names)
