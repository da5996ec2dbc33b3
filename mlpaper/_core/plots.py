"""The plot that a result draws of itself."""

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def plot_levels(levels: xr.Dataset, title: str) -> Figure:
    levels = abs(levels)
    if "output" in levels.dims:
        levels = levels.max("output")
    names = [name for name in ("variance", "mean", "samples") if name in levels]
    figure, axes = plt.subplots(1, len(names), figsize=(10, 3), layout="constrained")
    nested = "correction_samples" in levels
    for axis, name in zip(axes, names, strict=True):
        for prefix, label in [("", "level"), ("correction_", "correction")][: 1 + nested]:
            column = levels[prefix + name]
            axis.plot(levels.level, column.where(column > 0), "o-", label=label)
        if (levels[name] > 0).any():
            axis.set_yscale("log")
        axis.set(xlabel="level", ylabel="|mean|" if name == "mean" else name)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if nested:
        axes[0].legend()
    figure.suptitle(title)
    if "inline" in plt.get_backend():
        # Otherwise a notebook would show it twice: as an open figure, and as the cell's value.
        plt.close(figure)
    return figure
