"""Colours, units and text that all plots share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import LogLocator, NullFormatter

from .._utils.typing import Array
from ..model.source_space import MAX_CURRENT

# Okabe and Ito's colour-blind-safe set less its yellow, which vanishes on white, then
# colours from Tol's muted set.
_COLORS = (
    *("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#E69F00"),
    *("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#117733"),
)
SENSOR_UNITS = {"eeg": (1e6, "µV"), "mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}


@dataclass(frozen=True)
class ColorBar:
    """A scale up to ``top``: from zero, or from ``-top`` if it is signed."""

    title: str
    top: float
    colormap: matplotlib.colors.Colormap
    solid_from: float = 0.25  # the share of ``top`` below which colours fade out
    signed: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        """The values at the two ends."""
        return (-self.top if self.signed else 0.0), self.top

    def over(self, levels: Array, background: Array) -> Array:
        """Return the colours of shares of ``top``, (n, 3), laid over a background."""
        opacity = np.clip(np.abs(levels) / self.solid_from, 0, 1)[:, np.newaxis] ** 2
        rgb = self.colormap((levels + 1) / 2 if self.signed else levels)[:, :3]
        return opacity * rgb + (1 - opacity) * background

    def draw(self, ax: Axes) -> None:
        """Draw the bar along these axes."""
        scale = ScalarMappable(Normalize(*self.limits), self.colormap)
        ax.figure.colorbar(
            scale, cax=ax, orientation="horizontal", label=literal(self.title)
        )


def scaled(values: Array, quantity: str | None, current: str) -> tuple[Array, ColorBar]:
    """Return values in the unit of their colour bar, and the bar.

    Without a quantity they are currents, and ``current`` says of what kind.
    """
    ramp = ListedColormap(matplotlib.colormaps["YlOrRd"](np.linspace(0.15, 1, 256)))
    peak = float(np.abs(values).max())
    signed = bool(values.min() < 0)
    if is_probability(quantity or "") and peak < 1.001 and not signed:
        # One scale for all maps, or a condition without a response would look active.
        return values * (values >= 0.01), ColorBar(
            str(quantity), 1.0, ramp, solid_from=0.1
        )
    factor = 1.0
    if quantity is None and peak >= MAX_CURRENT:
        quantity = "Value"
    if quantity is None:
        factor, unit = current_unit(peak)
        quantity = f"{current} ({unit})"
    colormap = matplotlib.colormaps["RdBu_r"] if signed else ramp
    return factor * values, ColorBar(
        quantity, factor * peak or 1.0, colormap, signed=signed
    )


def is_probability(quantity: str) -> bool:
    """Whether a colour bar's title is that of a probability."""
    return "probability" in quantity.lower()


def colors(count: int) -> list[str]:
    """Return distinct colours; beyond twelve they cannot all be colour-blind-safe."""
    extra = matplotlib.colormaps["turbo"](
        np.linspace(0, 1, max(count - len(_COLORS), 0))
    )
    return [*_COLORS[:count], *map(matplotlib.colors.to_hex, extra)]


def short_names(names: Iterable[object]) -> list[str]:
    """Return names that fit in a legend, and that differ wherever the full ones do."""
    texts = [str(name) for name in names]
    shown = [_without_middle(text, head=13) for text in texts]
    for clash in set(shown):
        group = [index for index, text in enumerate(shown) if text == clash]
        alike = [texts[index] for index in group]
        if len(set(alike)) > 1:  # show the stretch in which they begin to differ
            same = [len(set(letters)) == 1 for letters in zip_longest(*alike)]
            start = max(same.index(False) - 6, 0)
            for index in group:
                rest = texts[index][start:]
                shown[index] = _without_middle("..." * bool(start) + rest, head=21)
    return shown if len(set(shown)) == len(set(texts)) else texts


def _without_middle(text: str, head: int) -> str:
    return text if len(text) <= 40 else f"{text[:head]}...{text[head - 37 :]}"


def literal(text: object) -> str:
    """Return text that matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")


def current_unit(peak: float) -> tuple[float, str]:
    """Return a factor and a unit in which a current in A·m reads well."""
    for factor, prefix in ((1e6, "µ"), (1e9, "n"), (1e12, "p")):
        if peak * factor >= (1 if prefix == "µ" else 0.1):
            return factor, f"{prefix}A·m"
    return (1e15, "fA·m") if peak else (1e9, "nA·m")


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.0, 3.8)) -> Axes:
    """Return the axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def legend(
    ax: Axes, handles: Sequence[Any], names: Iterable[object], **options: Any
) -> None:
    """Add a legend of the user's own names, which may hold any character."""
    ax.legend(handles, [literal(name) for name in short_names(names)], **options)


def plain_log_axis(ax: Axes, falling: bool = False) -> None:
    """Make x logarithmic, with ticks that read 20 rather than 2 × 10¹."""
    ax.set_xscale("log")
    low, high = sorted(ax.get_xlim())
    if high < 2000 * low:
        steps = (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 5, 6, 8)
        ax.xaxis.set_major_locator(LogLocator(subs=steps))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    if falling:
        ax.set_xlim(high, low)
