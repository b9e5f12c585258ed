"""What an Observation holds, before anything is localised."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .._utils.typing import Array
from ..observation.overview import Overview
from .components import draw_topography
from .style import SENSOR_UNITS, colors, literal, short_names

# By the kind of curve: the label of x, the unit of y, and the scale of y.
_AXES = {
    "density": ("Frequency (Hz)", "{}/√Hz", "log"),
    "amplitude": ("Frequency (Hz)", "{}", "linear"),
    "time course": ("Time (s)", "{}", "linear"),
}


def plot_overviews(overviews: list[Overview], *, show: bool) -> Figure:
    """Draw a row for each overview and type of sensor: its curves, then its patterns."""
    import matplotlib.pyplot as plt

    titles = short_names(overview.title for overview in overviews)
    rows = [
        (overview, title, kind)
        for overview, title in zip(overviews, titles, strict=True)
        for kind in SENSOR_UNITS
        if kind in overview.info.get_channel_types()
    ]
    n_patterns = max(len(overview.patterns) for overview in overviews)
    size = 4.2 + 2.6 * n_patterns, 2.5 * len(rows)
    figure = plt.figure(figsize=size, layout="constrained")
    ratios = [1.6] + [1] * n_patterns
    grid = figure.subplots(len(rows), len(ratios), squeeze=False, width_ratios=ratios)
    for (overview, title, kind), (first, *others) in zip(rows, grid, strict=True):
        picks = np.flatnonzero(np.equal(overview.info.get_channel_types(), kind))
        _plot_curves(overview, kind, picks, first)
        first.set_title(literal(f"{title} ({kind})" if title else kind))
        for (name, pattern), ax in zip(overview.patterns.items(), others, strict=True):
            draw_topography(ax, pattern, overview.info, kind)
            ax.set_title(name.capitalize())
    if show and plt.get_backend().lower() != "agg":
        plt.show()
    return figure


def _plot_curves(overview: Overview, kind: str, picks: Array, ax: Axes) -> None:
    """Draw the root mean square over the channels."""
    factor, unit = SENSOR_UNITS[kind]
    xlabel, ylabel, yscale = _AXES[overview.kind]
    marker = "." if overview.kind == "amplitude" else ""
    curves = overview.curves.items()
    for (name, (x, powers)), color in zip(curves, colors(len(curves)), strict=True):
        values = factor * np.sqrt(powers[picks].mean(axis=0))
        ax.plot(x, values, color=color, marker=marker, label=name)
    ax.axvspan(*overview.marked, color="0.85", zorder=0)
    ax.set(xlabel=xlabel, ylabel=ylabel.format(unit), yscale=yscale)
    if yscale == "linear":
        ax.set_ylim(bottom=0)
    else:  # ticks that read 20, and not 2 × 10¹
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.legend(frameon=False)
