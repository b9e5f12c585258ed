"""Regions as MNE's labels, and labels as sets of sources."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.checks import check_type
from .._utils.docs import fill_doc
from .._utils.log import inside_mne
from .._utils.names import unique_names
from .._utils.typing import Array, Indices
from ..model.source_space import (
    ESTIMATES,
    LABELS,
    AnyLabel,
    all_vertices,
    check_subject,
    label_vertices,
    make_estimate,
    source_indices,
    split_vertices,
)
from .regions import (
    Region,
    as_solution,
    check_src,
    condition_masks,
    separate_regions,
    source_strengths,
)
from .solution import Solution, from_estimate


@fill_doc
def label_conditions(
    solution: Any,
    src: mne.SourceSpaces,
    *,
    threshold: float | str = "auto",
    largest_component: bool = False,
    overlap: bool | None = None,
    subjects_dir: Any = None,
) -> dict[str, AnyLabel]:
    """Return the cortex that is active in each condition.

    At ``threshold="auto"`` the regions are cut from :attr:`Solution.scores`, and a
    condition that does not stand out from the noise gets an empty label.

    A number is a share of the peak of each estimate's root mean square over time. For the
    dense estimates of l2 and l212 it applies to that strength times the norm of the
    whitened lead field, since their largest values in A·m are noise at barely visible
    sources. Only a Solution knows scores and norms: a dict of estimates is cut in A·m.

    Parameters
    ----------
    solution : Solution | dict of mne.SourceEstimate
        One estimate a condition.
    $src
    $threshold
    largest_component : bool
        Keep only each label's largest connected part, as Kowalski & Gramfort (2010)
        do; where scores are cut, the part with the largest summed score. A bilateral
        response needs both of its parts.
    overlap : bool | None
        True keeps a source in every condition that it serves, and False gives it to the
        strongest. None is True for :func:`localize_patches`, and False otherwise.
    $label_positions

    Returns
    -------
    labels : dict of mne.Label | mne.BiHemiLabel
        By name. A condition that wins no source has an empty label. Labels hold source
        vertices only (see :meth:`mne.Label.fill`).

    See Also
    --------
    condition_map : The same on any kind of source space.
    region_table : The regions as a table.

    References
    ----------
    $kowalski2010

    $pascual2002

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l212(*inputs, **options)
    >>> mxn.label_conditions(solution, forward["src"])["thumb"].hemi
    'lh'
    """
    check_src(src, surface=True)
    solution = as_solution(solution)
    positions = surface_positions(src, subjects_dir, solution._to_mri)
    regions = condition_masks(
        solution, src, threshold, largest_component=largest_component, overlap=overlap
    )
    return {
        name: make_label(src, np.flatnonzero(region), name, positions)
        for name, region in regions.items()
    }


@fill_doc
def label_regions(
    solution: Any,
    src: mne.SourceSpaces,
    *,
    threshold: float | str = "auto",
    subjects_dir: Any = None,
) -> list[mne.Label]:
    """Return a label for each separate region, in the order of :func:`region_table`.

    Parameters
    ----------
    solution : Solution | dict of mne.SourceEstimate
        One estimate a condition.
    $src
    $threshold
    $label_positions

    Returns
    -------
    labels : list of mne.Label
        Named by condition and number: ``"tone 1"``, ``"tone 2"`` and so on. After a name
        that ends in a number, it is ``"component 1, region 2"``. A group's region that
        crosses the midline is an :class:`mne.BiHemiLabel`.

    See Also
    --------
    label_conditions : One label for all the regions of a condition.
    Solution.extract_time_courses : The time course of each of these regions.

    References
    ----------
    $mne2013

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l21(*inputs, **options)
    >>> mxn.label_regions(solution, forward["src"])[0].name
    'thumb 1'
    """
    check_src(src, surface=True)
    solution = as_solution(solution)
    positions = surface_positions(src, subjects_dir, solution._to_mri)
    regions = separate_regions(solution, src, threshold)
    return [
        make_label(src, np.sort(region.sources), name, positions)
        for region, name in zip(regions, region_names(solution, regions), strict=True)
    ]


@fill_doc
def condition_map(
    solution: Any,
    src: mne.SourceSpaces,
    *,
    threshold: float | str = "auto",
    largest_component: bool = False,
) -> Any:
    """Return the regions of :func:`label_conditions` on any kind of source space.

    Parameters
    ----------
    solution : Solution | dict of mne.SourceEstimate
        One estimate a condition.
    $src
    $threshold
    largest_component : bool
        Keep only each region's largest connected part.

    Returns
    -------
    stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
        One integer a source, shape (n_sources, 1): 1 for the first condition, 2 for
        the second and so on, and 0 for none.

    See Also
    --------
    label_conditions : The same as labels, on a cortex.

    References
    ----------
    $kowalski2010

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l212(*inputs, **options)
    >>> mxn.condition_map(solution, forward["src"]).data.shape
    (1284, 1)
    """
    check_src(src)
    regions = condition_masks(
        solution, src, threshold, largest_component=largest_component, overlap=False
    )
    numbers = np.zeros((sum(map(len, all_vertices(src))), 1), dtype=np.intp)
    for number, region in enumerate(regions.values(), 1):
        numbers[region] = number
    return make_estimate(src, numbers, all_vertices(src), 0.0, 1.0)


@fill_doc
def active_region(
    stc: Any,
    src: mne.SourceSpaces,
    *,
    threshold: float | str = "auto",
    subjects_dir: Any = None,
) -> AnyLabel:
    """Return the extent of one estimate, from its root mean square over time.

    An estimate of a Solution gets the region that :func:`label_conditions` gives it at
    ``overlap=True``, which for l2, l212 and patches is cut from its scores.

    Parameters
    ----------
    stc : mne.SourceEstimate | mne.VectorSourceEstimate
        The estimate.
    $src
    $threshold
    $label_positions

    Returns
    -------
    label : mne.Label | mne.BiHemiLabel
        The sources that pass the threshold.

    See Also
    --------
    label_conditions : The regions of all the conditions of a solution.

    References
    ----------
    $becker2017

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l212(*inputs, **options)
    >>> len(mxn.active_region(solution["thumb"], forward["src"], threshold=1))
    1
    """
    check_src(src, surface=True)
    source_strengths("stc", stc, src)  # for its checks
    solution = from_estimate(stc, "active region")
    [label] = label_conditions(
        solution, src, threshold=threshold, subjects_dir=subjects_dir
    ).values()
    return label


def region_names(solution: Solution, regions: list[Region]) -> list[str]:
    """Return the name of each region's condition, with the region's number in it."""
    stems = [
        f"{name}, region" if re.search(r"\b\d+$", str(name)) else name
        for name in solution.names
    ]
    conditions = [region.condition for region in regions]
    return [
        f"{stems[condition]} {conditions[: k + 1].count(condition)}"
        for k, condition in enumerate(conditions)
    ]


def surface_positions(
    src: mne.SourceSpaces, subjects_dir: Any = None, to_mri: Array | None = None
) -> list[Array]:
    """Return all the vertices of both hemispheres in the MRI frame, as far as that is known.

    MNE adds two labels only if their positions are equal to the last bit, so they are read
    from the white surface where that can be found.
    """
    subject = src[0].get("subject_his_id")
    folder = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if folder and subject:
        paths = [
            Path(folder).expanduser() / subject / "surf" / f"{h}.white"
            for h in ("lh", "rh")
        ]
        if all(path.is_file() for path in paths):
            with inside_mne():
                surfaces = [mne.read_surface(path)[0] / 1000 for path in paths]
            if [len(points) for points in surfaces] == [
                len(space["rr"]) for space in src
            ]:
                return surfaces
    if subjects_dir is not None:
        raise ValueError(
            f"subjects_dir ({subjects_dir}) has no surf/lh.white and surf/rh.white of subject "
            f"{subject!r} with the vertices of src."
        )
    if to_mri is None or src[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        return [space["rr"] for space in src]
    return [mne.transforms.apply_trans(to_mri, space["rr"]) for space in src]


def make_label(
    src: mne.SourceSpaces,
    sources: Indices,
    name: str | None,
    positions: list[Array] | None = None,
) -> AnyLabel:
    """Return the label of the sources at these sorted indices.

    ``positions`` are those of ``surface_positions``; by default, those of ``src``.
    """
    subject = src[0].get("subject_his_id")
    surfaces = positions or [space["rr"] for space in src]
    sides = zip(
        surfaces, split_vertices(all_vertices(src), sources), ("lh", "rh"), strict=True
    )
    with inside_mne():
        left, right = (
            mne.Label(vertices, points[vertices], hemi=hemi, name=name, subject=subject)
            for points, vertices, hemi in sides
        )
    if len(left) and len(right):
        return mne.BiHemiLabel(left, right, name)
    return right if len(right) else left


def named_labels(name: str, labels: Any) -> dict[str, Any]:
    """Return the labels by their keys, or else by their ``name``."""
    check_type(name, labels, (Mapping, list, tuple), "a dict or a list of labels")
    if isinstance(labels, Mapping):
        return dict(labels)
    names = unique_names(getattr(label, "name", None) for label in labels)
    return dict(zip(names, labels, strict=True))


def region_sources(name: str, region: Any, src: mne.SourceSpaces) -> Indices:
    """Return the sources in a label, in an estimate's support, or in several of them."""
    if isinstance(region, LABELS):
        if src[0]["type"] != "surf":
            raise ValueError(
                f"{name} is a label, which a {src.kind} source space lacks."
            )
        check_subject(name, region.subject, src)
        vertices = label_vertices(region) + [np.empty(0, np.intp)] * (len(src) - 2)
        indices = source_indices(name, vertices, src)
        return np.unique(indices[indices >= 0])
    if isinstance(region, ESTIMATES):
        return np.flatnonzero(source_strengths(name, region, src))
    check_type(name, region, (list, tuple, dict), "a label, several, or an estimate")
    items = region.values() if isinstance(region, dict) else region
    groups = [region_sources(name, item, src) for item in items]
    return np.unique(np.concatenate([np.empty(0, np.intp), *groups]))
