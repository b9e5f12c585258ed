"""A solution in an MNE report."""

import html
import os
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._utils.checks import check_type
from .._utils.docs import fill_doc
from .._utils.typing import Array
from ..model.source_space import holds_currents
from ..results.anatomy import subject_folder
from ..results.group import GroupSolution
from ..results.labels import make_label, region_names
from ..results.records import Selection
from ..results.regions import Region, check_src, separate_regions, source_scores
from ..results.solution import Solution
from ..results.subclasses import CpdSolution, GibbsSolution, TfSolution
from ..results.table import RegionTable, tabulate
from .components import draw_topography, plot_components, sensor_types
from .cortex import label_scene, value_scene
from .diagnostics import plot_convergence, plot_selection, plot_traces
from .group import plot_group
from .render import draw_picture
from .scene import read_hemispheres
from .slices import SLICES_SIZE, draw_slices
from .style import (
    SENSOR_UNITS,
    colors,
    current_unit,
    is_probability,
    legend,
    literal,
    scaled,
    short_names,
)
from .time_frequency import plot_time_frequency

_MAX_REGIONS = 12  # as many as have distinct colours
_MAX_MAPS = 6
_PEAK, _CENTRE = (
    [f"mni_{place}_{axis}" for axis in "xyz"] for place in ("peak", "centre")
)
_COLUMNS = {  # by heading: the columns of region_table, and their format
    "Region": (["region"], "{}"),
    "Side": (["hemisphere"], "{}"),
    "Atlas": (["atlas_name"], "{}"),
    "MNI peak (mm)": (_PEAK, "{:z.0f}, {:z.0f}, {:z.0f}"),
    "MNI centre (mm)": (_CENTRE, "{:z.0f}, {:z.0f}, {:z.0f}"),
    "Centre, 95 % within (mm)": (["centre_radius_mm"], "{:.0f}"),
    "Area (mm²)": (["area_mm2"], "{:.0f}"),
    "Area, 95 % interval": (["area_low_mm2", "area_high_mm2"], "{:.0f} to {:.0f}"),
    "Volume (mm³)": (["volume_mm3"], "{:.0f}"),
    "Peak (s)": (["peak_time_s"], "{:.3f}"),
    "Total current (nA·m)": (["moment_nAm"], "{:.1f}"),
    "Net current (nA·m)": (["net_moment_nAm"], "{:.1f}"),
    "Change (dB)": (["change_db"], "{:+.1f}"),
    "Score": (["score"], "{:.2f}"),
    "Evidence": (["evidence"], "{:.0f}"),
    "Centre within (mm)": (["radius_mm"], "{:.0f}"),
    "p": (["p_value"], "{:.3g}"),
    "Prevalence": (["prevalence"], "{:.2f}"),
}
_NOTICE = "Made with mne-mixednorm, which is research software and no medical device."


@fill_doc
def add_to_report(
    report: mne.Report,
    solution: Solution,
    src: mne.SourceSpaces,
    subjects_dir: str | os.PathLike | None = None,
    *,
    title: str | None = None,
    threshold: float | str = "auto",
) -> mne.Report:
    """Add a solution's regions, time courses, fit and certificate to a report.

    Each row of :func:`~mne_mixednorm.region_table` gets a name, a colour on the cortex, a
    curve and slices of the MRI, in the order of onset: when it first reaches half its peak.
    The fit shows the data, the residual, and the measured beside the fitted topography.
    Patches and the sampler add their probabilities. A rhythm has no curves.

    Parameters
    ----------
    report : mne.Report
        The report, which gains one section.
    solution : Solution
        The result of any method.
    $src
    subjects_dir : path-like | None
        For the pictures and the table. By default the report's, or MNE's ``SUBJECTS_DIR``.
    title : str | None
        The section's title. By default it names the method.
    $threshold

    Returns
    -------
    report : mne.Report
        The same report.

    See Also
    --------
    mne_mixednorm.region_table

    References
    ----------
    $mne2013

    Examples
    --------
    >>> import mne
    $fingers
    >>> solution = mxn.localize_l21(*inputs, **options)
    >>> report = mne.Report(verbose=False)
    >>> subjects_dir = mxn.datasets.template_head(eeg=64, spacing="ico3", verbose=False)[2]
    >>> _ = mxn.viz.add_to_report(report, solution, forward["src"], subjects_dir)
    >>> len(report) > 0
    True
    """
    check_type("report", report, mne.Report, "a Report")
    check_type("solution", solution, Solution, "a Solution")
    check_src(src)
    section = title or f"Sources ({solution.method})"
    figures: dict[str, Figure] = {}
    subjects_dir = subjects_dir or report.subjects_dir
    regions = separate_regions(solution, src, threshold)
    table = tabulate(solution, regions, src, subjects_dir)
    table["region"] = region_names(solution, regions)
    if all(stc.times.tolist() == [0] for stc in solution):  # as for a rhythm
        del table["peak_time_s"]
    shown = _in_order_of_onset(solution, regions, table)
    if solution:
        _maps(figures, solution, shown, src, subjects_dir)
    if isinstance(solution, GroupSolution) and solution and threshold == "auto":
        figure = _add(figures, "Regions", max(4.0, 2.1 * len(regions)))
        plot_group(solution, src, subjects_dir, figure=figure)
    if any(solution[region.condition].shape[-1] > 1 for region in shown.values()):
        _time_courses(_add(figures, "Time courses"), solution, shown)
    _fit(figures, solution)
    if isinstance(solution.selection, Selection):
        plot_selection(solution, ax=_add(figures, "Choice of the penalty").subplots())
    if solution.history is not None:
        plot_convergence(solution, ax=_add(figures, "Certificate").subplots())
    if isinstance(solution, GibbsSolution):
        plot_traces(solution, ax=_add(figures, "Chains").subplots())
    if isinstance(solution, CpdSolution) and solution:
        figure = _add(figures, "Components", 2.4 * len(solution))
        plot_components(solution, axes=figure.subplots(len(solution), 3))
    if isinstance(solution, TfSolution):
        _atoms(figures, solution)
    report.add_html(solution._repr_html_(), "Summary", section=section, tags="sources")
    report.add_html(_html(table), "Table of regions", section=section, tags="sources")
    for name, figure in figures.items():
        report.add_figure(
            figure, name, section=section, tags="sources", image_format="png"
        )
    return report


def _add(figures: dict[str, Figure], name: str, height: float = 3.4) -> Figure:
    figures[name] = Figure(figsize=(8.5, height), layout="constrained")
    return figures[name]


def _html(table: RegionTable) -> str:
    notes = "".join(
        f"<p>{html.escape(note)}</p>" for note in [*table.attrs["notes"], _NOTICE]
    )
    if table.empty:
        return f"<p>No condition has a region.</p>{notes}"
    formats = {h: item for h, item in _COLUMNS.items() if set(item[0]) <= set(table)}
    known = {"condition", "n_sources"}.union(
        *(columns for columns, _ in formats.values())
    )
    formats |= {name: ([name], "{:.3g}") for name in table if name not in known}
    shown = {
        heading: [
            "" if row.isna().any() else pattern.format(*row)
            for _, row in table[columns].iterrows()
        ]
        for heading, (columns, pattern) in formats.items()
    }
    cells = RegionTable(shown).to_html(
        index=False, border=0, justify="left", classes="table table-sm mathjax_ignore"
    )
    return f'<div style="overflow-x: auto">{cells}</div>{notes}'


def _course(region: Region) -> Array:
    return region.total if region.net is None else region.net


def _onset(solution: Solution, region: Region) -> float:
    """Return the time at which a region's current first reaches half its peak."""
    size = np.abs(_course(region))
    return solution[region.condition].times[np.argmax(size >= size.max() / 2)]


def _in_order_of_onset(
    solution: Solution, regions: list[Region], table: RegionTable
) -> dict[str, Region]:
    """Return the regions to draw, by name. Of too many, keep each condition's strongest."""
    ranks = table.groupby("condition", sort=False).cumcount()
    rows = np.argsort(ranks.to_numpy(), kind="stable")[:_MAX_REGIONS]
    if len(rows) < len(regions):
        table.attrs["notes"].append(
            f"The figures show {len(rows)} of the {len(regions)} regions."
        )
    shown = {}
    for row in sorted(rows, key=lambda row: (_onset(solution, regions[row]), row)):
        name = table["region"][row]
        if place := " ".join(
            table.filter(["hemisphere", "atlas_name"]).iloc[row].dropna()
        ):
            name = f"{name} ({place})"
        shown[name] = regions[row]
    return shown


def _rows(figures: dict[str, Figure], heading: str, count: int) -> Any:
    """Add a figure with a row for each map, up to a limit, and return its axes."""
    if count > _MAX_MAPS:
        heading += f" (the first {_MAX_MAPS} of {count})"
    count = min(count, _MAX_MAPS)
    return _add(figures, heading, SLICES_SIZE[1] * count).subplots(
        count, squeeze=False
    )[:, 0]


def _maps(
    figures: dict[str, Figure],
    solution: Solution,
    regions: dict[str, Region],
    src: mne.SourceSpaces,
    subjects_dir: Any,
) -> None:
    """Draw the regions on the cortex and the MRI, and any probabilities."""
    quantity = solution._score_name()
    scores = source_scores(solution, src)
    folder = subject_folder(src, subjects_dir)
    on_cortex = src.kind == "surface"
    if on_cortex:
        hemispheres = read_hemispheres(src, subjects_dir)
        labels = {
            name: make_label(src, np.sort(r.sources), name)
            for name, r in regions.items()
        }
        scene = label_scene(hemispheres, labels, src, None, False, dots=True)
        draw_picture(_add(figures, "Regions", 5).subplots(), *scene)

    has_mri = folder is not None and (folder / "mri" / "T1.mgz").is_file()
    if regions and (has_mri or not on_cortex):
        axes = _rows(figures, "Regions on slices", len(regions))
        for ax, (name, region) in zip(axes, regions.items(), strict=False):
            values, bar = scaled(scores[region.condition], quantity, "")
            values = values * np.isin(np.arange(len(values)), region.sources)
            draw_slices(
                ax, values, bar, src, subjects_dir, solution._to_mri, region.sources[0]
            )
            ax.set_title(literal(name))

    if not is_probability(quantity):
        return
    maps = dict(zip(short_names(solution.names), scores, strict=True))
    if isinstance(solution, GibbsSolution):  # whose conditions share their sources
        maps = {"All conditions": scores[0]}
    for ax, name in zip(_rows(figures, "Probabilities", len(maps)), maps, strict=False):
        values, bar = scaled(maps[name], quantity, "")
        if on_cortex:
            draw_picture(
                ax, value_scene(hemispheres, values, bar, src, None, False), bar
            )
        else:
            draw_slices(ax, values, bar, src, subjects_dir, solution._to_mri)
        ax.set_title(literal(name))


def _time_courses(
    figure: Figure, solution: Solution, regions: dict[str, Region]
) -> None:
    """Plot each region's net current where the method knows it, or else its total."""
    ax = figure.subplots()
    factor, unit = current_unit(max(np.abs(_course(r)).max() for r in regions.values()))
    if not all(map(holds_currents, solution)):
        factor, unit = 1, "unit of the estimates"
    for region, color in zip(regions.values(), colors(len(regions)), strict=True):
        times = solution[region.condition].times
        marker = "." if len(times) < 30 else ""
        ax.plot(1e3 * times, factor * _course(region), color=color, marker=marker)
    kind = "Total" if all(region.net is None for region in regions.values()) else "Net"
    ax.set(xlabel="Time (ms)", ylabel=f"{kind} current ({unit})")
    legend(
        ax,
        ax.lines,
        regions,
        title="In order of onset",
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def _atoms(figures: dict[str, Figure], solution: TfSolution) -> None:
    """Plot the coefficients of each condition's strongest source."""
    active = [name for name in solution.names if solution[name].data.any()][:_MAX_MAPS]
    if active:
        shape = len(active), 1 + len(next(iter(solution.coefficients.values())))
        figure = _add(figures, "Time and frequency", 2.4 * len(active))
        for name, row in zip(
            active, figure.subplots(*shape, squeeze=False), strict=True
        ):
            plot_time_frequency(solution, name, n_sources=1, axes=row)


def _fit(figures: dict[str, Figure], solution: Solution) -> None:
    """For each condition and type of sensor, draw a butterfly plot and two topographies.

    One sample, such as a rhythm's pattern, gets a map of the residual for the butterfly.
    """
    fits = [
        (name, measured, residual)
        for name, (measured, residual) in solution._sensor_fits().items()
        if measured is None or measured.any()
    ]
    rows = [
        (name, kind, measured, residual)
        for name, measured, residual in fits[:_MAX_MAPS]
        for kind in sensor_types(residual)
    ]
    if not rows:
        return
    figure = _add(figures, "Fit", 0.4 + 2.1 * len(rows))
    figure.suptitle(f"Explained variance: {solution.explained_variance:z.1%}")
    widths = 2 if any(len(row[-1].times) > 1 for row in rows) else 1, 1, 1
    grid = figure.subplots(len(rows), 3, squeeze=False, width_ratios=widths)
    for (first, *heads), (name, kind, measured, residual) in zip(
        grid, rows, strict=True
    ):
        picks = np.equal(residual.get_channel_types(), kind)
        title = literal(f"{short_names([name])[0]}: {kind}")
        is_course = len(residual.times) > 1
        if is_course:
            _butterfly(first, measured, residual, kind)
            first.set_title(title)
        else:
            top = None if measured is None else np.abs(measured[picks]).max()
            draw_topography(first, residual.data[:, 0], residual.info, kind, top)
            first.set_title(f"{title}\nResidual", fontsize="medium")
        if measured is None:  # files of earlier releases hold the residual alone
            for ax in heads:
                ax.set_axis_off()
            continue
        peak = np.linalg.norm(measured[picks], axis=0).argmax()
        maps = {
            "Measured": measured[:, peak],
            "Fitted": (measured - residual.data)[:, peak],
        }
        top = np.abs(measured[picks, peak]).max()
        when = f", {1e3 * residual.times[peak]:.0f} ms" if is_course else ""
        for ax, (label, values) in zip(heads, maps.items(), strict=True):
            draw_topography(ax, values, residual.info, kind, top)
            ax.set_title(label + when, fontsize="medium")


def _butterfly(
    ax: Axes, measured: Array | None, residual: mne.Evoked, kind: str
) -> None:
    picks = np.equal(residual.get_channel_types(), kind)
    factor, unit = SENSOR_UNITS[kind]
    handles = {}
    for label, values, color in (
        ("Measured", measured, "0.35"),
        ("Residual", residual.data, colors(1)[0]),
    ):
        if values is not None:
            handles[label] = ax.plot(
                1e3 * residual.times, factor * values[picks].T, color=color, lw=0.5
            )[0]
    ax.set(xlabel="Time (ms)", ylabel=unit)
    legend(ax, list(handles.values()), handles, fontsize="x-small")
