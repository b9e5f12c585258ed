"""The table of regions that goes into a paper."""

import os
from collections.abc import Callable
from typing import Any

import mne
import numpy as np
import pandas as pd

from .._utils.checks import check_type
from .._utils.docs import fill_doc
from .._utils.log import logger
from .._utils.typing import Array
from ..model.source_space import holds_currents, source_areas
from .anatomy import (
    mni_positions,
    mri_to_mni,
    src_to_mri,
    subject_folder,
    surface_names,
    volume_names,
    voxel_edges,
)
from .regions import Region, as_solution, check_src, separate_regions
from .solution import Solution

_PLACES = [f"mni_{place}_{axis}" for place in ("peak", "centre") for axis in "xyz"]
_MEASURES = ["peak_time_s", "moment_nAm", "score"]


class RegionTable(pd.DataFrame):
    """A DataFrame whose names stay text when a spreadsheet opens its files."""

    @property
    def _constructor(self) -> type:
        return RegionTable

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """Write as pandas does, with an apostrophe before what looks like a formula."""
        return self._as_text().to_csv(*args, **options)

    def to_excel(self, *args: Any, **options: Any) -> Any:
        """Write as pandas does, with an apostrophe before what looks like a formula."""
        return self._as_text().to_excel(*args, **options)

    def _as_text(self) -> pd.DataFrame:
        def quoted(cell: Any) -> Any:
            risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
            return f"'{cell}" if risky else cell

        return pd.DataFrame(self).map(quoted).rename(index=quoted, columns=quoted)


@fill_doc
def region_table(
    solution: Any,
    src: mne.SourceSpaces,
    *,
    subjects_dir: str | os.PathLike | None = None,
    parc: str = "aparc",
    threshold: float | str = "auto",
) -> pd.DataFrame:
    """Return one row for each separate region of each condition.

    The regions are those of :func:`label_conditions` at ``overlap=True``, on a cortex, in
    a volume or in both. A row is a patch of :func:`localize_patches`, and otherwise a
    connected set of sources. Within a condition, the largest moment comes first. With l2
    and l212 one source can give several rows, whose moments are far below its own.

    Parameters
    ----------
    solution : Solution | dict of mne.SourceEstimate
        One estimate a condition.
    $src
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects; by default MNE's ``SUBJECTS_DIR``.
    parc : str
        The atlas: the annotation ``label/?h.aparc.annot`` for a cortex, and
        ``mri/aparc+aseg.mgz`` for a volume. Another volume goes by its file's name, and
        its parcels by number unless an annotation of that name tells theirs. The template
        has the atlases of fsaverage, once :func:`mne.datasets.fetch_fsaverage` has run.
    $threshold

    Returns
    -------
    table : pandas.DataFrame
        With these columns. Those whose files are missing are left out; the log and
        ``table.attrs["notes"]`` say why.

        - ``condition``, and on a cortex ``hemisphere``.
        - ``atlas_name``: the parcel that holds most of the region, weighted by score.
          In a volume, a source takes the name of gray matter within 5 mm.
        - ``mni_peak_x``, ``_y``, ``_z``: the source with the highest score, in mm.
        - ``mni_centre_x``, ``_y``, ``_z``: the mean position, weighted by score.
        - ``n_sources``, and ``area_mm2`` or ``volume_mm3``. A sparse method returns
          points, whose area says nothing of the true extent.
        - ``peak_time_s`` and ``moment_nAm``: when the sizes of the region's currents add
          up to most, and that total. It is NaN for a map that holds no currents.
          A rhythm has no time axis, so its time is 0.
        - ``score``: the highest of the region's :attr:`Solution.scores`.
        - For patches, ``net_moment_nAm``, the peak of :attr:`Patch.time_course`, and
          ``evidence``. Opposite currents cancel in the net moment, and not in the total.
          ``area_low_mm2`` and ``area_high_mm2`` bound the area, and ``centre_radius_mm``
          the error of the centre, each with a probability of 95 %.
          ``area_mm2`` is :attr:`Patch.area`, and the total covers the whole patch.
        - For :func:`band_power` at the automatic threshold, ``change_db``: the power of the
          region's signal in the window against that in the reference.
        - For a group, a row is an effect and its region is the credible one for its centre.
          ``radius_mm`` is how far that reaches, beside ``p_value`` and ``prevalence``.

    See Also
    --------
    label_regions : A label for each row.
    Solution.extract_time_courses : A time course for each row.
    mne_mixednorm.viz.add_to_report : The table with pictures.

    Notes
    -----
    A spreadsheet takes a name such as ``-6 dB`` for a formula. The table's ``to_csv``
    and ``to_excel`` therefore put an apostrophe before a leading ``=``, ``+``, ``-`` or
    ``@``. ``pandas.DataFrame(table)`` writes names as they are.

    References
    ----------
    $mne2013

    Examples
    --------
    >>> info, forward, subjects_dir = template_head(eeg=32, spacing="ico2", verbose=False)
    >>> patch = grow_patch(forward, (-0.05, -0.02, 0.04), n_sources=1, name="touch")
    >>> truth = simulate_responses(info, forward, [patch])
    >>> solution = localize_l21(truth.evokeds, forward, truth.noise_cov, 50, verbose=False)
    >>> table = region_table(solution, forward["src"], subjects_dir=subjects_dir)
    >>> table[["condition", "hemisphere", "n_sources"]]
      condition hemisphere  n_sources
    0     touch         lh          1
    """
    check_src(src)
    check_type("parc", parc, str, 'the name of an atlas, such as "aparc"')
    solution = as_solution(solution)
    return tabulate(
        solution, separate_regions(solution, src, threshold), src, subjects_dir, parc
    )


def tabulate(
    solution: Solution,
    regions: list[Region],
    src: mne.SourceSpaces,
    subjects_dir: str | os.PathLike | None,
    parc: str = "aparc",
) -> RegionTable:
    """Return the table of these regions."""
    folder = subject_folder(src, subjects_dir)
    to_mri = src_to_mri(src, folder, solution._to_mri)
    notes = []
    subject = src[0].get("subject_his_id")
    if subjects_dir is not None and subject and folder is None:
        notes.append(
            f"subjects_dir ({subjects_dir}) has no folder {subject!r}. Pass the folder "
            "that holds the subject's folder."
        )

    def unless_missing(what: str, read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return read(src, folder, *arguments)
        except FileNotFoundError as error:
            notes.append(f"The table has no {what}: {error}.")
            return None

    counts = [len(space["vertno"]) for space in src]
    on_cortex = np.repeat([space["type"] == "surf" for space in src], counts)
    hemispheres = np.where(np.arange(len(on_cortex)) < counts[0], "lh", "rh").tolist()
    names = np.full(len(on_cortex), None)
    if on_cortex.any():
        names[on_cortex] = unless_missing(
            "atlas names on the cortex", surface_names, parc
        )
    if not on_cortex.all():
        names[~on_cortex] = unless_missing(
            "atlas names in the volume", volume_names, parc, to_mri
        )
    mni = unless_missing("MNI positions", mni_positions, to_mri)
    sizes = _sizes(src)

    rows = []
    for region in regions:
        stc, peak = solution[region.condition], region.sources[0]
        weights = region.scores if region.scores.any() else np.ones(len(region.sources))
        row = {
            "condition": solution.names[region.condition],
            "hemisphere": hemispheres[peak] if on_cortex[peak] else None,
            "atlas_name": _majority(names[region.sources], weights),
            "n_sources": len(region.sources),
            "peak_time_s": stc.times[region.total.argmax()],
            "moment_nAm": 1e9 * region.total.max() if holds_currents(stc) else np.nan,
            "score": region.scores[0],
        }
        for column, size in sizes.items():
            row[column] = pd.Series(size[region.sources]).sum(min_count=1)
        if mni is not None:
            centre = np.average(mni[region.sources], axis=0, weights=weights)
            if region.centre is not None and folder is not None:
                centre = mri_to_mni(folder, region.centre)
            row.update(zip(_PLACES, [*mni[peak], *centre], strict=True))
        rows.append(row | region.columns)

    listed = {region.condition for region in regions}
    unlisted = [k for k in range(len(solution)) if k not in listed]
    if empty := [solution.names[k] for k in unlisted if not solution[k].data.any()]:
        notes.append(f"The table has no row for {empty}, where no source was found.")
    if weak := [solution.names[k] for k in unlisted if solution[k].data.any()]:
        notes.append(
            f"The table has no row for {weak}. A condition that is not detected needs a "
            "numeric threshold."
        )
    for note in notes:
        logger.info(note)
    columns = ["condition"]
    if on_cortex.any():
        columns.append("hemisphere")
    if names.any():
        columns.append("atlas_name")
    if mni is not None:
        columns += _PLACES
    columns += ["n_sources", *sizes, *_MEASURES]
    columns += [name for region in regions for name in region.columns]
    table = RegionTable(rows, columns=list(dict.fromkeys(columns)))
    table.attrs["notes"] = notes
    return table


def _sizes(src: mne.SourceSpaces) -> dict[str, Array]:
    """Return each source's area and volume, or NaN; omit a column that none has."""
    areas, volumes = [], []
    for space in src:
        missing = np.full(len(space["vertno"]), np.nan)
        areas.append(1e6 * source_areas(space) if space["type"] == "surf" else missing)
        if space["type"] == "vol":
            volumes.append(
                np.full_like(missing, 1e9 * abs(np.linalg.det(voxel_edges(space))))
            )
        else:
            volumes.append(missing)
    sizes = {"surf": ("area_mm2", areas), "vol": ("volume_mm3", volumes)}
    kinds = {space["type"] for space in src}
    return {
        name: np.concatenate(values)
        for kind, (name, values) in sizes.items()
        if kind in kinds
    }


def _majority(names: Array, weights: Array) -> str | None:
    """Return the name with the largest summed weight, among those that are known."""
    totals = pd.Series(weights).groupby(names).sum()
    return totals.idxmax() if len(totals) else None
