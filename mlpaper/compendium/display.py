"""What a notebook shows its reader: pictures, and a paper's findings."""

import io

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL.Image import Quantize
from PIL.Image import open as open_image

from .files import GALLERY, findings_in, project_root
from .table import Table

_PIXELS_PER_INCH = 80


class Markdown(str):
    """Markdown whose repr is its whole text, so that nbval compares the text."""

    __repr__ = _repr_markdown_ = str.__str__


def rendered(figure: Figure) -> bytes:
    """The figure as a PNG. It names no software version, so it changes only with the figure."""
    file = io.BytesIO()
    figure.savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()


def show(figure: Figure, caption: str = "") -> None:
    """Put a figure and its caption in the notebook."""
    show_rendered(figure, rendered(figure), caption)


def show_rendered(figure: Figure, picture: bytes, caption: str) -> None:
    """Put a figure's PNG in the notebook, with few colours to keep the notebook small."""
    from IPython.display import Image, display  # IPython is an optional dependency

    plt.close(figure)
    colours = open_image(io.BytesIO(picture)).convert("RGB").quantize(method=Quantize.MAXCOVERAGE)
    small = io.BytesIO()
    colours.save(small, "png")
    display(Image(small.getvalue(), width=round(_PIXELS_PER_INCH * figure.get_figwidth())))
    if caption:
        display(Markdown(" ".join(caption.split())))


def show_table(table: Table, caption: str) -> None:
    """Put a table and its caption in the notebook."""
    from IPython.display import display

    display(table, Markdown(" ".join(caption.split())))


def findings(paper: str) -> Markdown:
    """Our findings on a paper, from the section of the gallery whose heading is `paper`."""
    gallery = project_root() / GALLERY
    found = findings_in(gallery.read_text("utf-8"), paper) if gallery.exists() else ""
    return Markdown(found or f"{GALLERY} has no findings on {paper}; run `snakemake all`.")
