"""Which runs of a notebook are the paper's experiment, and what the others may show and write."""

import ast
import json

import matplotlib.pyplot as plt
import nbformat
import pytest
import xarray as xr
from helpers import ROOT

import mlpaper as ml
from mlpaper.compendium import COLOURS, Claim, Page, datasets, draw
from mlpaper.compendium.agreement import digest
from mlpaper.compendium.files import code_cells, product_paths
from workflow.gallery import tally
from workflow.settings import find_notebooks

NAME, READER = "paper/fig_1_call", "paper/fig_2_reader"
CELL = """vol = 0.2
samples = 100
seed = 1
full_scale = {"samples": 1000}
variant = None
output = None"""
CODE = """page = Page.of("paper/fig_1_call", globals())
measured = xr.Dataset({"value": vol, "value_stderr": 0.1, "seconds": next(CLOCK)})
data = page.full_scale(measured)
claims = [Claim.about("value", 0.2, data.value).citing("§1")]
shown = page.save(data, plt.figure(), [*claims, Claim.measured("time", "1", data.seconds)])"""
READING = """page = Page.of("paper/fig_2_reader", globals())
data = page.full_scale(page.read(upstream[0]))
shown = page.save(data, plt.figure(), [Claim.about("value", 0.2, data.value).citing("§2")])"""
READERS_CELL = f"vol = 0.2\nupstream = [{NAME!r}]\nvariant = None\noutput = None"
CLOCK = iter(range(1, 10**6))


def write(root, name, cell, code):
    cells = [
        nbformat.v4.new_code_cell(cell, metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(code),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), root / f"notebooks/{name}.ipynb")


def run(cell=CELL, code=CODE, **given):
    """As papermill would, and with IPython's history."""
    injected = "# Parameters\n" + "".join(f"{key} = {value!r}\n" for key, value in given.items())
    names = {"In": [], "Page": Page, "Claim": Claim, "xr": xr, "plt": plt, "CLOCK": CLOCK}
    for source in cell, injected, code:
        names["In"].append(source)
        exec(source, names)
    plt.close("all")
    return names


def stored(root):
    kept = (path for folder in ("data", "figures", "times") for path in (root / folder).rglob("*"))
    return {path: path.read_bytes() for path in kept if path.is_file()}


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "notebooks/paper").mkdir(parents=True)
    (tmp_path / "Snakefile").touch()
    monkeypatch.chdir(tmp_path)
    write(tmp_path, NAME, CELL, CODE)
    write(tmp_path, READER, READERS_CELL, READING)
    with plt.rc_context():
        run(samples=1000, output=".")
        yield tmp_path


def test_the_papers_run_is_judged_and_records_its_model(checkout):
    data = datasets.load(checkout, NAME)
    assert json.loads(data.model) == {"vol": 0.2}
    assert json.loads(data.versions)["mlpaper"] == ml.__version__
    assert datasets.claims_of(data)[0].verdict == "reproduced"
    assert run()["page"].shows_committed


def test_a_rerun_changes_only_the_file_of_times(checkout):
    before = stored(checkout)
    names = run(samples=1000, output=".")
    changed = [path for path, content in stored(checkout).items() if content != before[path]]
    assert changed == [checkout / f"times/{NAME}.nc"]
    assert "seconds" not in xr.load_dataset(checkout / f"data/{NAME}.nc")
    assert datasets.load(checkout, NAME).seconds == names["data"].seconds
    assert datasets.this_processor() in names["shown"]._repr_markdown_()


@pytest.mark.parametrize(("given", "folder"), [({}, "unnamed"), ({"variant": "near"}, "near")])
def test_a_variant_within_the_noise_still_shows_its_own_numbers(checkout, given, folder):
    before, names = stored(checkout), run(vol=0.21, samples=1000, **given)
    data = datasets.load(checkout / "build/by_hand/variants" / folder, NAME)
    assert names["data"].value == data.value == 0.21 and json.loads(data.model) == {"vol": 0.21}
    assert {claim.verdict for claim in datasets.claims_of(data)} == {"not judged"}
    assert "reproduced" not in repr(names["shown"]) + names["shown"]._repr_markdown_()
    assert stored(checkout) == before and not (checkout / "build/variants").exists()
    assert data.attrs["variant"].endswith(": vol = 0.21, not 0.2")


def test_a_default_that_was_edited_and_saved_is_a_variant_too(checkout):
    write(checkout, NAME, edited := CELL.replace("0.2", "0.21"), CODE)
    assert run(edited)["page"].is_variant


@pytest.mark.parametrize("output", [".", "build/full", "data/..", "build/quick"])
def test_a_variant_cannot_write_among_the_papers_files(checkout, output):
    with pytest.raises(ValueError, match=r"holds the paper's results.*vol = 0\.6"):
        run(vol=0.6, output=output)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"vl": 0.6}, "'vl' is not a known.*'vol'"),
        ({"variant": "../full"}, "cannot name a folder"),
        ({"variant": 0.6}, "start with a letter"),
    ],
)
def test_bad_parameters_are_named(checkout, given, message):
    with pytest.raises(ValueError, match=message):
        run(**given)


def test_a_copy_neither_shows_nor_writes_the_originals_results(checkout, capsys):
    before, copy = stored(checkout), CODE.replace('"value": vol', '"value": 0.21')
    for names in run(code=copy), run(CELL + "\nrho = 0.3", rho=0.35):
        assert not names["page"].shows_committed and "reproduced" not in repr(names["shown"])
    assert capsys.readouterr().out.count("Nothing is saved") == 2
    with pytest.raises(ValueError, match="its own name"):
        run(code=copy, samples=1000, output=".")
    assert stored(checkout) == before and not (checkout / "build/by_hand").exists()
    assert run(code=f"vol\n{CODE}")["page"].shows_committed


def test_a_small_run_says_so_and_so_does_whatever_reads_it(checkout):
    for names in run(output="small"), run(READERS_CELL, READING, output="small"):
        assert repr(names["shown"]).splitlines()[0].endswith("too small to judge")
    assert "reproduced" in repr(run(samples=5000)["shown"])


@pytest.mark.parametrize(
    ("size", "full", "short"),
    [
        ([0.02, 0.01, 0.008, 0.006, 0.005], [0.01, 1e-4], True),
        ([16, 8], [16, 8, 1], True),
        ([1e6, 10], [1000, 100], True),
        ([0.1, 0.01, 1e-5], [0.01, 1e-4], False),
        ([1000, 100], [1e3, 1e2], False),
    ],
)
def test_no_surplus_in_one_size_makes_up_for_another(checkout, size, full, short):
    write(checkout, NAME, cell := CELL.replace("1000", str(full)), CODE)
    assert ("too small to judge" in repr(run(cell, samples=size)["shown"])) == short


def test_a_reader_takes_its_variants_data_or_refuses(checkout):
    with pytest.raises(ValueError, match=f"this variant has no results of {NAME}"):
        run(READERS_CELL, READING, variant="high")
    run(vol=0.6, variant="high")
    with pytest.raises(ValueError, match=f"vol=0.5, but the results of {NAME} have vol=0.6"):
        run(READERS_CELL, READING, vol=0.5, variant="high")
    assert run(READERS_CELL, READING, vol=0.6, variant="high")["data"].value == 0.6
    saved = datasets.load(checkout / "build/by_hand/variants/high", READER)
    assert saved.attrs["variant"] == "Variant high: vol = 0.6, not 0.2 (a small run)"


def test_the_tally_flags_a_claim_that_two_notebooks_judge(checkout):
    claim = Claim.about("value", 1, 1).citing("§1")
    assert "twice" not in tally({NAME: [claim], READER: [claim.citing("§2")]})
    assert f"{NAME} and {READER} both judge 'value'" in tally({NAME: [claim], READER: [claim]})


def test_an_empty_notebook_is_named(checkout):
    nbformat.write(nbformat.v4.new_notebook(), checkout / "notebooks/paper/Untitled.ipynb")
    with pytest.raises(ValueError, match=r"Untitled\.ipynb has no cells"):
        find_notebooks(checkout)


def test_a_dataset_that_holds_its_own_times_still_opens(checkout):
    """As release 6083150 wrote them."""
    claim = {"statement": "x", "paper": "1", "ours": "2", "rule": "ordering: over 1", "timed": True}
    old = xr.Dataset({"seconds": 3.0}, attrs={"claims": json.dumps([claim | {"verdict": "x"}])})
    old.assign_attrs(digest=digest(old)).to_netcdf(checkout / f"data/{NAME}.nc")
    data = datasets.load(checkout, NAME)
    assert data.seconds == 3 and len(datasets.claims_of(data)) == 1
    assert not datasets.is_edited(checkout, NAME)


def test_any_method_can_be_drawn():
    figure, axis = plt.subplots()
    for method, options in ("mine", {}), ("yours", {}), ("mine", {}), ("theirs", {"color": "r"}):
        draw(axis, method, [1], [1], **options)
    plt.close(figure)
    mine, yours, again, theirs = (line.get_color() for line in axis.lines)
    assert mine == again == COLOURS["mine"] != yours and theirs == "r"


def test_our_notebooks_use_their_parameters_and_never_rebind_them():
    for name, found in find_notebooks(ROOT).items():
        if not product_paths(name) or name.startswith("calibration/"):
            continue
        code = "\n".join(code_cells(ROOT / f"notebooks/{name}.ipynb")[1:])
        names = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)]
        assert f'Page.of("{name}", globals())' in code
        assert not {n.id for n in names if isinstance(n.ctx, ast.Store)} & {*found.defaults}, name
        if "seed" in found.defaults or not found.upstream:
            assert set(found.settable) <= {n.id for n in names}, name
