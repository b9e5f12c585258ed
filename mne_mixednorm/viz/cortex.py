"""Labels and estimates on the inflated cortex."""

import os
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from scipy.spatial import KDTree

from .._utils.checks import check_number, check_type
from .._utils.docs import fill_doc
from .._utils.names import unique_names
from .._utils.typing import Array, Mask
from ..model.source_space import ESTIMATES, LABELS, source_indices
from ..results.labels import label_conditions, named_labels, region_sources
from ..results.regions import check_src, source_strengths
from ..results.solution import Solution
from .render import Key, add_legend, draw_on_axes, draw_on_plotter, new_plotter
from .scene import Hemisphere, Panel, lay_out, read_hemispheres
from .slices import SLICES_SIZE, draw_slices
from .style import ColorBar, axes_or_new, colors, scaled

_FEW_SOURCES = 60  # up to so many are drawn as dots, or they would not be seen
_DOT_RADIUS = 4.0  # mm


@fill_doc
def plot_labels(
    labels: Any,
    src: mne.SourceSpaces,
    subjects_dir: str | os.PathLike | None = None,
    *,
    truth: Any = None,
    zoom: bool = False,
    target: Any = None,
) -> Any:
    """Show labels in distinct colours on the inflated cortex, with a legend.

    The hemispheres and views are chosen so that the labels face the camera.

    Parameters
    ----------
    labels : dict of mne.Label | list of mne.Label | mne.Label | Solution
        Such as the result of :func:`~mne_mixednorm.label_conditions`, which a Solution
        goes through.
    $cortex
    target : None | pyvista.Plotter | matplotlib.axes.Axes | mne.viz.Brain
        Where to draw; a new PyVista plotter by default. Axes need no OpenGL. A Brain
        keeps its own view.

    Returns
    -------
    $target

    See Also
    --------
    plot_estimate, mne_mixednorm.label_conditions

    References
    ----------
    $mne2013

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import mne_mixednorm as mxn
    >>> head = mxn.datasets.template_head(eeg=64, spacing="ico3", verbose=False)
    >>> truth = mxn.simulation.simulate_somatotopy(head.info, head.forward, radius=0.012)
    >>> cortex = head.forward["src"], head.subjects_dir
    >>> ax = mxn.viz.plot_labels(truth.labels, *cortex, target=Figure().subplots())
    """
    check_src(src, surface=True)
    hemispheres = read_hemispheres(src, subjects_dir)
    if isinstance(labels, Solution):
        labels = label_conditions(labels, src)
    if isinstance(target, mne.viz.Brain):
        return _draw_on_brain(target, hemispheres, _named(labels), _named(truth), src)
    return _draw(target, *label_scene(hemispheres, labels, src, truth, zoom))


@fill_doc
def plot_estimate(
    stc: Any,
    src: mne.SourceSpaces,
    subjects_dir: str | os.PathLike | None = None,
    *,
    time: float | None = None,
    quantity: str | None = None,
    truth: Any = None,
    zoom: bool = False,
    target: Any = None,
) -> Any:
    """Show the size of an estimate, or a map of scores, on the cortex or in a volume.

    Colours run linearly from zero to the peak, with no smoothing and no percentiles, so
    a flat patch stays flat and a lone source stays visible. The faintest fade out.
    Probabilities always run from 0 to 1. One sample with negative values, such as a
    difference or a t map, gets a diverging scale centred on zero. A volume, mixed or
    discrete source space is shown on three slices through the peak, over the subject's
    MRI if there is one.

    Parameters
    ----------
    stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
        A scalar or vector estimate, or one of :attr:`Solution.scores
        <mne_mixednorm.Solution.scores>`.
    $cortex
    time : float | None
        The time to show, in seconds. By default, the root mean square over time.
    quantity : str | None
        The title of the colour bar, for values that are no currents in A·m, such as
        ``"Probability"``. Scores bring their own. Values of 0.001 or more are never
        taken for currents.
    target : None | pyvista.Plotter | matplotlib.axes.Axes
        Where to draw; a new PyVista plotter by default. Axes need no OpenGL. Slices
        go on axes, by default new ones.

    Returns
    -------
    $target

    See Also
    --------
    plot_labels

    References
    ----------
    $mne2013

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import mne_mixednorm as mxn
    >>> head = mxn.datasets.template_head(eeg=64, spacing="ico3", verbose=False)
    >>> truth = mxn.simulation.simulate_somatotopy(head.info, head.forward, radius=0.012)
    >>> cortex = head.forward["src"], head.subjects_dir
    >>> solution = mxn.localize_l2(truth.evokeds, head.forward, truth.noise_cov, verbose=False)
    >>> ax = mxn.viz.plot_estimate(solution["thumb"], *cortex, target=Figure().subplots())
    """
    check_src(src)
    check_type("stc", stc, ESTIMATES, "a source estimate")
    check_type("quantity", quantity, (str, type(None)), "a title or None")
    quantity = getattr(stc, "quantity", None) if quantity is None else quantity
    if time is not None:
        check_number("time", time, stc.tmin - stc.tstep, stc.times[-1] + stc.tstep)
        nearest = stc.times[np.abs(stc.times - time).argmin()]
        stc = stc.copy().crop(nearest, nearest)
    current = "RMS current" if time is None else "Current"
    values = source_strengths("stc", stc, src)
    # One sample keeps its sign.
    if stc.data.shape[1:] == (1,) and np.isrealobj(stc.data):
        values[source_indices("stc", stc.vertices, src)] = stc.data[:, 0]
    values, bar = scaled(values, quantity, current)
    if src.kind == "surface":
        hemispheres = read_hemispheres(src, subjects_dir)
        return _draw(
            target, value_scene(hemispheres, values, bar, src, truth, zoom), bar
        )
    if truth is not None or zoom:
        raise ValueError(f"truth and zoom are for a cortex, but src is {src.kind}.")
    check_type("For slices, target", target, (Axes, type(None)), "matplotlib axes")
    ax = axes_or_new(target, SLICES_SIZE)
    draw_slices(ax, values, bar, src, subjects_dir)
    return ax


def value_scene(
    hemispheres: list[Hemisphere],
    values: Array,
    bar: ColorBar,
    src: mne.SourceSpaces,
    truth: Any,
    zoom: bool,
) -> list[Panel]:
    """Return the panels that show a value for each source."""
    painted, marked = [], []
    for hemisphere in hemispheres:
        level = _on_surface(hemisphere, values / bar.top, dots=not zoom)
        painted.append(bar.over(level, hemisphere.gray))
        marked.append(np.abs(level) > max(0.4 * np.abs(values).max() / bar.top, 0.05))
    return _panels(hemispheres, painted, marked, src, truth, zoom)


def label_scene(
    hemispheres: list[Hemisphere],
    labels: Any,
    src: mne.SourceSpaces,
    truth: Any,
    zoom: bool,
    *,
    dots: bool = False,
) -> tuple[list[Panel], dict[str, str]]:
    """Return the panels that show the labels, and each label's colour.

    ``dots`` enlarges the labels of a few sources, so that they are seen.
    """
    named = _named(labels)
    key = _key(named, src)
    painted = [hemisphere.gray.copy() for hemisphere in hemispheres]
    marked = [
        np.zeros(len(hemisphere.points), dtype=bool) for hemisphere in hemispheres
    ]
    for label, color in zip(named.values(), key.values(), strict=True):
        sources = region_sources("label", label, src)
        inside = np.isin(np.arange(sum(space["nuse"] for space in src)), sources)
        for side, hemisphere in enumerate(hemispheres):
            mask = _on_surface(hemisphere, inside, dots=dots and len(sources) <= 3) > 0
            painted[side][mask] = to_rgb(color)
            marked[side] |= mask
    return _panels(hemispheres, painted, marked, src, truth, zoom), key


def _key(labels: dict[str, Any], src: mne.SourceSpaces) -> dict[str, str]:
    """Return the legend, in which empty labels are marked."""
    names = [
        name if len(region_sources("label", label, src)) else f"{name} (empty)"
        for name, label in labels.items()
    ]
    return dict(zip(unique_names(names), colors(len(names)), strict=True))


def _named(labels: Any) -> dict[str, Any]:
    if labels is None:
        return {}
    named = named_labels("labels", [labels] if isinstance(labels, LABELS) else labels)
    return {str(name): label for name, label in named.items()}


def _masks(
    hemispheres: list[Hemisphere], label: Any, src: mne.SourceSpaces
) -> list[Mask]:
    sources = region_sources("label", label, src)
    return [np.isin(hemisphere.source, sources) for hemisphere in hemispheres]


def _on_surface(hemisphere: Hemisphere, values: Array, *, dots: bool) -> Array:
    level = np.where(hemisphere.source >= 0, values[hemisphere.source], 0.0)
    if dots and np.count_nonzero(values) <= _FEW_SOURCES:
        tree = KDTree(hemisphere.points)
        for source in np.unique(hemisphere.source[level != 0]):
            centre = hemisphere.points[hemisphere.source == source].mean(axis=0)
            dot = tree.query_ball_point(centre, _DOT_RADIUS)
            level[dot] = np.where(
                np.abs(level[dot]) > abs(values[source]), level[dot], values[source]
            )
    return level


def _panels(
    hemispheres: list[Hemisphere],
    painted: list[Array],
    marked: list[Mask],
    src: mne.SourceSpaces,
    truth: Any,
    zoom: bool,
) -> list[Panel]:
    true = [_masks(hemispheres, label, src) for label in _named(truth).values()]
    outlined = [[masks[side] for masks in true] for side in range(2)]
    marked = [
        np.any([mask, *outlines], axis=0)
        for mask, outlines in zip(marked, outlined, strict=True)
    ]
    return lay_out(hemispheres, painted, marked, outlined, zoom)


def _draw(target: Any, panels: list[Panel], key: Key) -> Any:
    if isinstance(target, Axes):
        draw_on_axes(target, panels, key)
        return target
    if target is not None and not hasattr(target, "add_mesh"):
        raise TypeError(
            f"target must be a PyVista plotter or matplotlib axes, got {type(target).__name__}."
        )
    plotter = new_plotter(panels) if target is None else target
    draw_on_plotter(plotter, panels, key)
    return plotter


def _draw_on_brain(
    brain: Any,
    hemispheres: list[Hemisphere],
    labels: dict[str, Any],
    truth: dict[str, Any],
    src: mne.SourceSpaces,
) -> Any:
    key = _key(labels, src)
    layers = [
        (name, label, color, False)
        for (name, label), color in zip(labels.items(), key.values(), strict=True)
    ]
    layers += [(f"true {name}", label, "black", True) for name, label in truth.items()]
    for name, label, color, borders in layers:
        for hemisphere, mask in zip(
            hemispheres, _masks(hemispheres, label, src), strict=True
        ):
            if mask.any() and hemisphere.name in brain.geo:
                filled = mne.Label(
                    np.flatnonzero(mask), hemi=hemisphere.name, name=name
                )
                # Translucent, since on a coarse mesh the border covers a small patch.
                alpha = 0.45 if borders else 1.0
                brain.add_label(filled, color=color, alpha=alpha, borders=borders)
    add_legend(brain.plotter, key)
    return brain
