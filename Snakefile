"""Every figure and table, from one notebook each. See docs/reproducing.md."""

import hashlib
import json
import sys
from pathlib import Path

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger

sys.path.insert(0, workflow.basedir)

from workflow import files
from workflow.progress import show_progress
from workflow.settings import Settings, find_notebooks


configfile: "config.yaml"


def checked(function, *arguments):
    try:
        return function(*arguments)
    except ValueError as error:
        raise WorkflowError(str(error)) from None


NOTEBOOKS = checked(find_notebooks, Path())
SETTINGS = checked(Settings.checked, config, NOTEBOOKS)
BUILD = checked(lambda: SETTINGS.build)
PUBLISHED = BUILD == "build/full"
IN_ALL = [name for name in NOTEBOOKS if not name.startswith("calibration/")]
RULES = {"run_" + name.replace("/", "_"): name for name in NOTEBOOKS}
GALLERY = files.GALLERY
FINDINGS = sorted(Path().glob("notebooks/*/findings.md"))
SOURCES = sorted(p for p in Path("mlpaper").rglob("*") if p.suffix in (".py", ".mplstyle"))
SOURCES += Path().glob("requirements.lock")
# One parameter stands for them all, or every job's log would list them.
CODE = hashlib.sha256(b"".join(path.read_bytes() for path in SOURCES)).hexdigest()[:16]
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

if not (workflow.output_settings.dryrun or workflow.output_settings.verbose):
    show_progress(logger, RULES)


def built(paths):
    return [f"{BUILD}/{path}" for path in paths]


def finished(paths):
    return built(paths) + (paths if PUBLISHED else [])


def members(group):
    names = IN_ALL if group == "all" else [n for n in NOTEBOOKS if group in n.split("/")]
    return checked(SETTINGS.chosen, group, names)


def targets(group):
    paths = [
        path
        for name in members(group)
        for path in built([f"notebooks/{name}.ipynb"]) + finished(files.product_paths(name))
    ]
    whole = group == "all" and SETTINGS.variant is None
    return paths + FINDINGS + (finished([GALLERY]) + built(["book/index.html"]) if whole else [])


wildcard_constraints:
    product="(data|figures)/.+",


for group in ["all", *sorted({part for name in NOTEBOOKS for part in name.split("/")})]:

    rule:
        name:
            group
        localrule: True
        input:
            lambda _, group=group: targets(group),
        output:
            touch(f"{BUILD}/finished/{group}"),
        params:
            names=lambda _, group=group: members(group),
        threads: workflow.cores
        shell:
            "{PYTHON:q} -m workflow.summary {BUILD:q} {rule:q} {params.names:q}"


for label, name in RULES.items():

    rule:
        name:
            label
        input:
            CLONED,
            built(map(files.dataset_path, NOTEBOOKS[name].upstream)),
            source=f"notebooks/{name}.ipynb",
        output:
            built(files.product_paths(name)),
            executed=f"{BUILD}/notebooks/{name}.ipynb",
        log:
            f"{BUILD}/logs/{name}.log",
        params:
            json=lambda _, name=name: json.dumps(checked(SETTINGS.given, name)),
            code=CODE,
        threads: workflow.cores if name in SETTINGS.alone and SETTINGS.scale == "full" else 1
        priority: int(name in SETTINGS.first)
        resources:
            mem_mb=2000,
            runtime=30,
        shell:
            "{PYTHON:q} -m workflow.execute {input.source:q} {output.executed:q} "
            "{params.json:q} > {log:q} 2>&1"


rule gallery:
    localrule: True
    input:
        built(path for name in IN_ALL for path in files.product_paths(name)),
        FINDINGS,
        "workflow/findings.py",
        "workflow/gallery.py",
    output:
        f"{BUILD}/{GALLERY}",
    shell:
        "{PYTHON:q} -m workflow.gallery {BUILD:q} {SETTINGS.scale}"


rule book:
    localrule: True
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
    localrule: True
    shell:
        "{PYTHON:q} -m workflow.book . build/book && echo The book is build/book/index.html"


rule verify:
    localrule: True
    input:
        [f"build/full/{path}" for name in IN_ALL for path in files.product_paths(name)],
    shell:
        "{PYTHON:q} -m workflow.verify {IN_ALL:q}"


# Results are made in build/ and then swapped in whole; `update` stops Snakemake from first
# deleting the committed file.
rule publish:
    localrule: True
    input:
        "build/full/{product}",
    output:
        update("{product}"),
    shell:
        "{PYTHON:q} -m workflow.publish {wildcards.product:q}"
