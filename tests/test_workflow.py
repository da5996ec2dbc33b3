"""The real Snakefile, on a project of small notebooks."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
import xarray as xr
from helpers import ROOT

from workflow.settings import Settings, find_notebooks
from workflow.verify import dataset_differences

PAGE = """
import pathlib, time
import matplotlib.pyplot as plt, xarray as xr
from mlpaper.compendium import Claim, Page

page = Page("{name}", output, upstream, size=size)
root = pathlib.Path("../..")
with open(root / "runs", "a") as runs:
    print("{name}", file=runs)
while (root / "hold").exists():
    time.sleep(0.1)
total = size + sum(int(page.read(name).total) for name in upstream)
claims = [Claim.about("total", 100, total).citing("§1"), Claim.about("ours", 100, 0)]
page.save(xr.Dataset(dict(total=total)), plt.figure(), claims)
"""
FIFTH_PARAMETERS = """vol = 0.2
samples = 1000
seed = 1
full_scale = {"samples": 40_000}
variant = None
output = None"""
FIFTH_PAGE = """
import matplotlib.pyplot as plt, numpy as np, xarray as xr
from mlpaper.compendium import Claim, Page, draw

page = Page.of("fifth/fig_1_spread", globals())
with open("../../runs", "a") as runs:
    print("fifth/fig_1_spread", file=runs)
spread = np.random.default_rng(seed).normal(0, vol, samples).std()
data = page.full_scale(xr.Dataset(dict(spread=spread, spread_stderr=vol / np.sqrt(2 * samples))))
figure, axis = plt.subplots()
draw(axis, "my scheme", [1], [data.spread], [data.spread_stderr])
page.show(figure, "The spread.")
page.save(data, figure, [Claim.about("the spread", 0.2, data.spread).citing("§1")])
"""
FIFTH_FINDINGS = """# Spreads: a made-up paper

*On the spread of a normal variable*,
version 3.

It is {{fig_1: spread | reproduced}}.
"""
SNAKEMAKE = [sys.executable, "-m", "snakemake"]
FIRST, SECOND, OTHER = "paper/fig_1_first", "paper/fig_2_second", "beyond/other"
FIFTH = "fifth/fig_1_spread"


def write_notebook(root, name, parameters, code):
    cells = [
        nbformat.v4.new_markdown_cell(f"# Title of {name}\n\n$x^2$"),
        nbformat.v4.new_code_cell(parameters, metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(code),
    ]
    kernel = {"name": "python3", "language": "python", "display_name": "Python 3"}
    path = root / f"notebooks/{name}.ipynb"
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    root = tmp_path_factory.mktemp("project")
    shutil.copy(ROOT / "Snakefile", root)
    for folder in "profiles", "workflow":
        shutil.copytree(ROOT / folder, root / folder)
    (root / "mlpaper/compendium").mkdir(parents=True)
    shutil.copy(ROOT / "mlpaper/compendium/files.py", root / "mlpaper/compendium")
    (root / "mlpaper/code.py").write_text("")
    (root / "docs").mkdir()  # the gallery links to these sections
    (root / "docs/reproducing.md").write_text("# How\n\n## Departures\n\n## Counted work\n")
    (root / "requirements.lock").write_text("numpy==2")
    (root / "config.yaml").write_text(f"full:\n  {FIRST}:\n    size: 1e2\n")
    for name, upstream in (FIRST, []), (SECOND, [FIRST]), (OTHER, []):
        parameters = f"size = 1\nupstream = {upstream}\noutput = None"
        write_notebook(root, name, parameters, PAGE.format(name=name))
    assert run(root, "all") == {FIRST, SECOND, OTHER}
    return root


@pytest.fixture
def project(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def snakemake(root, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen(
        [*SNAKEMAKE, *arguments],
        cwd=root,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def run(root, *arguments):
    """The notebooks that ran."""
    (root / "runs").write_text("")
    process = snakemake(root, *arguments)
    log = process.communicate()[0]
    assert process.returncode == 0, log
    (root / "printed").write_text(log)
    return set((root / "runs").read_text().split())


def planned(root, *arguments):
    """The notebooks that would run."""
    log = snakemake(root, "--dry-run", *arguments).communicate()[0]
    assert "Error" not in log, log
    return set(re.findall(r"log: build/\w+/logs/(.*)\.log", log))


def committed(root):
    paths = [*root.glob("data/**/*"), *root.glob("figures/**/*")]
    return {path: path.read_bytes() for path in paths if path.is_file()}


def test_results_carry_parameters_claims_and_upstream_data(finished):
    first, second = (xr.load_dataset(finished / f"data/{name}.nc") for name in (FIRST, SECOND))
    assert json.loads(first.parameters) == {"size": 100}
    assert second.total == 101
    gallery = (finished / "figures/README.md").read_text()
    assert "| paper | 2 | 0 | 0 | 0 | 0 |" in gallery and "| Beyond the papers | 0 | 1 |" in gallery
    assert f"![Title of {FIRST}]({FIRST}.png)" in gallery


def test_a_run_prints_a_line_a_notebook_and_ends_with_the_tally_and_the_book(finished):
    printed = (finished / "printed").read_text()
    assert re.findall(r"^\[(\d)/3\] \w+/\w+, \d+ s$", printed, re.MULTILINE) == ["1", "2", "3"]
    assert "| paper | 2 |" in printed and len(printed) < 1500
    assert printed.endswith("The book is build/full/book/index.html\n")


def test_a_fifth_paper_is_one_folder_and_can_be_varied(project):
    for folder in "build", ".snakemake":  # as in a fresh clone
        shutil.rmtree(project / folder)
    write_notebook(project, FIFTH, FIFTH_PARAMETERS, FIFTH_PAGE)
    (project / "notebooks/fifth/findings.md").write_text(FIFTH_FINDINGS)
    assert run(project, "fifth") == {FIFTH}
    gallery = (project / "figures/README.md").read_text()
    assert "| Spreads: a made-up paper | 1 | 0 |" in gallery and "| paper | 2 |" in gallery
    assert re.search(r"variable\*, version 3.\n\nIt is 0\.(2|19)", gallery)
    assert run(project, "committed_book") == set()
    assert "Spreads: a made-up paper" in (project / "build/book/index.html").read_text()
    assert "The spread.</p>" in (project / f"build/book/notebooks/{FIFTH}.html").read_text()

    before = committed(project)
    assert run(project, "all", "--config", "variant=wide", "vol=0.6") == {FIFTH}
    data = xr.load_dataset(project / f"build/variants/wide/data/{FIFTH}.nc")
    assert abs(data.spread - 0.6) < 5 * data.spread_stderr
    assert json.loads(data.parameters) == {"vol": 0.6, "samples": 40_000, "seed": 1}
    assert not re.search("differs|reproduced", data.claims + (project / "printed").read_text())
    assert committed(project) == before
    refused = snakemake(project, "paper", "--config", "variant=wide", "vol=0.6")
    assert "'vol' is not a known parameter of paper" in refused.communicate()[0]


def test_a_copied_notebook_cannot_write_under_the_originals_name(project):
    before, copy = committed(project), project / "notebooks/paper/fig_3_copy.ipynb"
    shutil.copy(project / f"notebooks/{FIRST}.ipynb", copy)
    process = snakemake(project, "fig_3_copy")
    assert "write 'paper/fig_3_copy' there" in process.communicate()[0] and process.returncode
    assert committed(project) == before
    assert xr.load_dataset(project / f"build/full/data/{FIRST}.nc").total == 100


def test_only_what_changed_reruns(project):
    assert "Nothing to be done" in snakemake(project, "all").communicate()[0]
    override = f"full={{{OTHER}: {{size: 2}}}}"
    assert planned(project, "all", "--config", override) == {OTHER}
    with open(project / f"notebooks/{FIRST}.ipynb", "a") as notebook:
        notebook.write("\n")
    assert planned(project, "all") == {FIRST, SECOND}
    (project / "mlpaper/code.py").write_text("changed = True")
    assert planned(project, "all") == {FIRST, SECOND, OTHER}


def test_a_new_lock_file_reruns_everything_and_another_name_for_python_nothing(project):
    python = Path(sys.executable)
    alias = f"{python.parent}/../{python.parent.name}/{python.name}"
    renamed = f"import sys; sys.executable = {alias!r}; from snakemake.cli import main; main()"
    done = subprocess.run([python, "-c", renamed, "all", "-n"], cwd=project, capture_output=True)
    assert b"Nothing to be done" in done.stdout + done.stderr
    (project / "requirements.lock").write_text("numpy==3")
    assert planned(project, "all") == {FIRST, SECOND, OTHER}


def test_a_fresh_clone_recomputes_any_target_to_the_same_bytes(project):
    before = committed(project)
    for folder in "build", ".snakemake":
        shutil.rmtree(project / folder)
    assert planned(project, "paper") == {FIRST, SECOND}
    assert planned(project, "fig_1_first") == {FIRST}
    assert planned(project, f"figures/{OTHER}.png") == {OTHER}
    assert run(project, "paper") == {FIRST, SECOND}
    assert committed(project) == before


def test_a_killed_run_loses_nothing_and_the_next_one_finishes(project):
    before = committed(project)
    (project / "hold").touch()
    (project / "runs").write_text("")
    process = snakemake(project, "other", "--forceall")
    while not (project / "runs").read_text():
        assert process.poll() is None
        time.sleep(0.1)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    assert committed(project) == before
    (project / "hold").unlink()
    assert run(project, "other") == {OTHER}
    assert committed(project) == before


def test_quick_scale_leaves_committed_results_alone(project):
    before = committed(project)
    assert run(project, "fig_1_first", "--config", "scale=quick") == {FIRST}
    assert xr.load_dataset(project / f"build/quick/data/{FIRST}.nc").total == 1
    assert committed(project) == before


def test_the_book_has_every_notebook_as_it_was_run(finished):
    book = finished / "build/full/book"
    index = (book / "index.html").read_text()
    assert all(f'href="notebooks/{name}.html"' in index for name in (FIRST, OTHER))
    assert "<p>101</p>" in (book / f"notebooks/{SECOND}.html").read_text()


def test_the_committed_book_runs_no_notebook_in_a_fresh_clone(project):
    shutil.rmtree(project / "build")
    assert planned(project, "committed_book") == set()


def test_verify_names_what_differs_and_forgives_rounding_and_timings():
    def results(value, seconds, verdict="reproduced"):
        claims = json.dumps([{"statement": "x", "verdict": verdict, "timed": False}])
        return xr.Dataset(
            {"value": value, "seconds": seconds}, attrs={"parameters": "", "claims": claims}
        )

    assert not list(dataset_differences(results(1.0, 1.0), results(1.000001, 2.0)))
    assert list(dataset_differences(results(1.0, 1.0), results(1.001, 1.0, "differs"))) == [
        "value has other values",
        "the verdict on 'x' went from reproduced to differs",
    ]


def test_a_mistyped_key_stops_the_workflow(finished):
    process = snakemake(finished, "all", "--config", "scael=quick")
    assert "did you mean 'scale'" in process.communicate()[0]
    assert process.returncode != 0


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"scale": "fast"}, "'fast' is not a known scale"),
        ({"full": {"paper/fig_1_frist": {}}}, f"did you mean '{FIRST}'"),
        ({"quick": {FIRST: {"sise": 2}}}, "did you mean 'size'"),
        ({"full": {FIRST: {"size": "many"}}}, "size='many' has the wrong form"),
        ({"full": {FIRST: {"size": 2.5}}}, "size=2.5 has the wrong form"),
        ({"full": {FIRST: 3}}, "is not a mapping"),
        ({"size": 2}, "size=2 is not the paper's experiment"),
        ({"variant": "x", "sise": 2}, "did you mean 'size'"),
        ({"alone": ["nothing"]}, "'nothing' is not a known notebook"),
    ],
)
def test_bad_settings_are_named(finished, config, message):
    with pytest.raises(ValueError, match=message):
        Settings.checked(config, find_notebooks(finished))
