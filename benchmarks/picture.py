"""The picture of time against error."""

import math

import matplotlib.pyplot as plt

from .harness import ROOT

Times = dict[float, float]
"""The seconds that each error takes. They are infinite where it was not reached."""

_COLOURS = "#0072B2", "#56B4E9", "#009E73", "#D55E00", "#E69F00"


def draw(panels: dict[str, dict[str, Times]]) -> None:
    figure, axes = plt.subplots(
        1, len(panels), figsize=(10, 4.6), sharey=True, layout="constrained"
    )
    for axis, (title, curves) in zip(axes, panels.items(), strict=True):
        colours = [*_COLOURS[: len(curves) - 2], *_COLOURS[-2:]]
        for (name, curve), colour, marker in zip(curves.items(), colours, "osD^v", strict=False):
            errors = [error for error, seconds in curve.items() if seconds < math.inf]
            line = "--" if "predicted" in name else "-"
            axis.loglog(errors, [*map(curve.get, errors)], line + marker, color=colour, label=name)
        axis.set(title=title, xlabel="root-mean-square error achieved")
        axis.invert_xaxis()
        axis.grid(alpha=0.3)
        axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
    axes[0].set_ylabel("seconds on one core")
    figure.savefig(ROOT / "docs" / "time_against_error.png", dpi=130)
