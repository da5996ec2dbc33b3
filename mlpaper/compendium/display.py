"""What a notebook shows its reader: pictures, and a paper's findings."""

import io

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL.Image import Quantize
from PIL.Image import open as open_image

from .files import GALLERY, findings_in, project_root
from .table import Table

_PIXELS_AN_INCH = 80


class Markdown(str):
    """Its plain form is the whole text, so that nbval compares it."""

    __repr__ = _repr_markdown_ = str.__str__


def rendered(figure: Figure) -> bytes:
    """As a PNG file that names no version, so that an unchanged figure is an unchanged file."""
    figure.savefig(file := io.BytesIO(), format="png", metadata={"Software": None})
    return file.getvalue()


def show(figure: Figure, caption: str = "") -> None:
    show_rendered(figure, rendered(figure), caption)


def show_rendered(figure: Figure, picture: bytes, caption: str) -> None:
    """Put a figure's picture in the notebook, in few colours to keep that small."""
    from IPython.display import Image, display  # the library alone does not install it

    plt.close(figure)
    colours = open_image(io.BytesIO(picture)).convert("RGB").quantize(method=Quantize.MAXCOVERAGE)
    colours.save(small := io.BytesIO(), "png")
    display(Image(small.getvalue(), width=round(_PIXELS_AN_INCH * figure.get_figwidth())))
    if caption:
        display(Markdown(" ".join(caption.split())))


def show_table(table: Table, caption: str) -> None:
    from IPython.display import display

    display(table, Markdown(" ".join(caption.split())))


def findings(paper: str) -> Markdown:
    """The gallery's account of the paper under this heading."""
    gallery = project_root() / GALLERY
    found = findings_in(gallery.read_text("utf-8"), paper) if gallery.exists() else ""
    return Markdown(found or f"{GALLERY} has no findings on {paper}; run `snakemake all`.")
