"""Every figure and table, from one notebook each. See docs/reproducing.md."""

import json
import sys
from pathlib import Path

from snakemake.exceptions import WorkflowError

sys.path.insert(0, workflow.basedir)

from workflow import files
from workflow.settings import Settings, SettingsError, find_notebooks


configfile: "config.yaml"


try:
    NOTEBOOKS = find_notebooks(Path())
    SETTINGS = Settings.checked(config, NOTEBOOKS)
except SettingsError as error:
    raise WorkflowError(str(error)) from None

BUILD = f"build/{SETTINGS.scale}"
PUBLISHED = SETTINGS.scale == "full"
IN_ALL = [name for name in NOTEBOOKS if not name.startswith("calibration/")]
GALLERY = files.GALLERY
SOURCES = sorted(str(p) for p in Path("mlpaper").rglob("*") if p.suffix in (".py", ".mplstyle"))
SOURCES += [str(p) for p in Path().glob("requirements.lock")]
BOOK_SOURCES = [
    str(path)
    for pattern in ("README.md", "docs/*.md", "workflow/book/*.py", "workflow/book/static/*")
    for path in sorted(Path().glob(pattern))
]
# Not a rule's parameter, or another name for the same Python would rerun everything.
PYTHON = sys.executable

# Newer than anything that git checked out, so a fresh clone recomputes its committed results.
CLONED = Path("build/cloned")
if not CLONED.exists():
    CLONED.parent.mkdir(exist_ok=True)
    CLONED.touch()


def built(paths):
    return [f"{BUILD}/{path}" for path in paths]


def finished(paths):
    return built(paths) + (paths if PUBLISHED else [])


def targets(names):
    return [
        path
        for name in names
        for path in built([f"notebooks/{name}.ipynb"]) + finished(files.product_paths(name))
    ]


wildcard_constraints:
    product="(data|figures)/.+",


localrules:
    book,
    committed_book,
    gallery,
    publish,
    verify,


rule all:
    input:
        targets(IN_ALL),
        finished([GALLERY]),
        f"{BUILD}/book/index.html",


for group in sorted({part for name in NOTEBOOKS for part in name.split("/")}):

    rule:
        name:
            group
        input:
            targets(name for name in NOTEBOOKS if group in name.split("/")),


for name, notebook in NOTEBOOKS.items():
    given = {"output": BUILD, "workers": 1}

    rule:
        name:
            "run_" + name.replace("/", "_")
        input:
            CLONED,
            SOURCES,
            built(map(files.dataset_path, notebook.upstream)),
            source=f"notebooks/{name}.ipynb",
        output:
            built(files.product_paths(name)),
            executed=f"{BUILD}/notebooks/{name}.ipynb",
        log:
            f"{BUILD}/logs/{name}.log",
        params:
            json=lambda _, text=json.dumps(
                SETTINGS.parameters[name] | {k: v for k, v in given.items() if k in notebook.defaults}
            ): text,
        threads: workflow.cores if name in SETTINGS.alone and PUBLISHED else 1
        priority: int(name in SETTINGS.first)
        resources:
            mem_mb=2000,
            runtime=30,
        shell:
            "{PYTHON:q} -m workflow.execute {input.source:q} {output.executed:q} "
            "{params.json:q} > {log:q} 2>&1"


rule gallery:
    input:
        built(path for name in IN_ALL for path in files.product_paths(name)),
        sorted(Path().glob("notebooks/*/findings.md")),
        "workflow/findings.py",
        "workflow/gallery.py",
    output:
        f"{BUILD}/{GALLERY}",
    shell:
        "{PYTHON:q} -m workflow.gallery {SETTINGS.scale} {IN_ALL:q}"


rule book:
    input:
        built(f"notebooks/{name}.ipynb" for name in IN_ALL),
        built([GALLERY]),
        BOOK_SOURCES,
    output:
        f"{BUILD}/book/index.html",
    shell:
        "{PYTHON:q} -m workflow.book {BUILD:q} {BUILD:q}/book"


# Its inputs are not declared, or a fresh clone would first recompute them.
rule committed_book:
    shell:
        "{PYTHON:q} -m workflow.book . build/book"


rule verify:
    input:
        [f"build/full/{path}" for name in IN_ALL for path in files.product_paths(name)],
    shell:
        "{PYTHON:q} -m workflow.verify {IN_ALL:q}"


# Results are made in build/ and then swapped in whole; `update` stops Snakemake from first
# deleting the committed file.
rule publish:
    input:
        "build/full/{product}",
    output:
        update("{product}"),
    shell:
        "cp {input:q} {input:q}.copy && mv -f {input:q}.copy {output:q}"
