"""What every method returns: a list of estimates, with one typed record for each."""

import copy
import html
import os
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Never, Self

import mne
import numpy as np

from .._utils.checks import check_count, check_type
from .._utils.docs import fill_doc
from .._utils.log import verbose
from .._utils.names import NamedList
from .._utils.typing import Array, Indices, Mask, Verbose
from ..model.source_space import (
    ESTIMATE_CLASSES,
    LABELS,
    label_vertices,
    rms,
    split_vertices,
)
from .filter import apply_filter, apply_region_filter
from .records import ConditionRecord, ListedRegion, RegionRule, pop_columns, to_columns


class Solution(NamedList):
    """A list of MNE source estimates in A·m, also indexed by name.

    The ``localize_*`` functions make it. All its estimates share one vertex list. Names
    follow their estimates through ``sort``, ``reverse`` and ``pop``, and can be changed
    in ``names``; attributes that are dicts keep the names of the solve. An estimate that
    you append gets a new name, and None for its residual.

    Attributes
    ----------
    names : list of str
        The name of each estimate.
    method : str
        The method's name: ``"l212"`` for :func:`localize_l212`, and so on.
    regularization : float | None
        The ``alpha`` or ``lambda2`` used.
    selection : Selection | None
        The curve that a rule looked at, if one chose the regularisation.
    gap : float | None
        The duality gap over ½‖M‖². None where the problem is not convex.
    history : array, shape (n_checks, 2) | None
        The iteration and the gap at each of the solver's checks.
    converged : bool
        Whether the solver met its stopping rule.
    n_iter : int
        The solver's number of iterations.
    residuals : list of mne.Evoked
        The data less the estimate's field, on the channels used and after projection.
    explained_variance : float
        The share of the whitened data's energy that is explained, from 0 to 1.
    detected : dict of bool
        By name, whether the condition stands out from the noise. One that does not gets
        an empty label at ``threshold="auto"``.
    """

    _PER_ITEM: ClassVar[tuple[str, ...]] = ("names", "residuals", "_records")
    # Whether listed regions keep their order, rather than go by their current.
    _RANKS_REGIONS: ClassVar[bool] = False

    names: list[str]
    method: str
    regularization: Any
    selection: Any
    gap: float | None
    history: Array | None
    converged: bool
    n_iter: int
    explained_variance: float
    detected: dict[str, bool]

    def __init__(
        self,
        estimates: Iterable[Any] = (),
        *,
        _records: Sequence[ConditionRecord] = (),
        _rule: RegionRule | None = None,
        _all_vertices: list[Indices] | None = None,
        _to_mri: Array | None = None,
        method: str = "unknown",
        regularization: Any = None,
        selection: Any = None,
        gap: float | None = None,
        history: Array | None = None,
        converged: bool = True,
        n_iter: int = 0,
        explained_variance: float = np.nan,
        **attributes: Never,  # accepted from users; mypy refuses them in the package
    ) -> None:
        super().__init__(estimates, names=[record.name for record in _records])
        self._records = list(_records)
        self._rule = _rule or RegionRule()
        # The whole source space, on which scores, regions and sensitivity lie.
        self._all_vertices = _all_vertices or (list(self[0].vertices) if self else [])
        self._to_mri = _to_mri  # 4 × 4; None if the conditions' heads differ
        self.method = method
        self.regularization = regularization
        self.selection = selection
        self.gap = gap
        self.history = history
        self.converged = converged
        self.n_iter = n_iter
        self.explained_variance = explained_variance
        self.detected = {record.name: record.detected for record in _records}
        for name in attributes:
            setattr(self, name, attributes[name])
        if len(_records) < len(self):
            self._records += map(ConditionRecord, self.names[len(_records) :])
            self._select(range(len(self)))
        self._tag_estimates()

    def __setitem__(self, key: Any, value: Any) -> None:
        replaced = not isinstance(key, slice) and value is not self[key]  # not by *=
        super().__setitem__(key, value)
        if replaced:
            index = self._position(key)
            self._records = list(self._records)
            self._records[index] = self._records[index].outdated()

    def _select(self, order: Sequence[int]) -> None:
        super()._select(order)
        self._records = [record or ConditionRecord("") for record in self._records]

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        return to_columns(state.pop("_records"), state.pop("_rule")) | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        self._records, self._rule = pop_columns(state)
        defaults = vars(Solution())  # for what an earlier release did not store
        for name, value in (defaults | vars(self) | state).items():
            setattr(self, name, value)
        if len(state["names"]) < len(self):
            self._select(range(len(self)))
        self._tag_estimates()

    @cached_property
    def residuals(self) -> list[Any]:
        """The data less the field of each estimate."""
        return [record.residual for record in self._records]

    @property
    def scores(self) -> NamedList:
        """One map a condition, without unit: what automatic labels are cut from.

        For l2 and l212 it is the strength standardised as in sLORETA, in which noise has
        about one if ``noise_cov`` is right. For patches and the sampler it is the probability
        of being active. Otherwise it is the root mean square of the estimate over its peak.
        Each is an estimate of one sample on the whole source space, by position or by name.

        The first two kinds describe the whole window that was solved. An estimate that you
        have cropped or replaced gets the last kind.
        """
        maps = []
        for index, stc in enumerate(self):
            score = self._record(index).score
            if score is None:
                score = np.zeros(self._n_sources)
                score[vertex_mask(self._all_vertices, stc.vertices)] = rms(stc)
                score /= score.max() or 1
            scalar_class = next(
                pair[0] for pair in ESTIMATE_CLASSES.values() if isinstance(stc, pair)
            )
            maps.append(self._like(stc, score[:, np.newaxis].copy(), scalar_class))
            # For plot_estimate's colour bar.
            maps[-1].quantity = self._score_name(index)
        return NamedList(maps, names=self.names)

    def copy(self) -> Self:
        """Return a copy that shares no data with this one.

        Returns
        -------
        solution : Solution
            The estimates and all attributes.
        """
        return copy.deepcopy(self)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the whole solution to one file, which :func:`read_solution` opens.

        Every later release will open it too. An interrupted save loses nothing.

        Parameters
        ----------
        path : path-like
            The file, whose name should end in ``-solution.h5``.
        overwrite : bool
            Whether to replace a file that exists.
        """
        from .file import write_file  # on first use, to keep the import light

        write_file(self, path, overwrite)

    def expand(self) -> Self:
        """Return a copy whose estimates cover the whole source space.

        Label averages and morphing need the zeros that a sparse estimate leaves out.

        Returns
        -------
        solution : Solution
            The same values, with zeros at all other sources.
        """
        expanded = self.copy()
        for index, stc in enumerate(self):
            # By hand, since MNE's own expand is for surfaces only.
            data = np.zeros((self._n_sources, *stc.data.shape[1:]), stc.data.dtype)
            data[vertex_mask(self._all_vertices, stc.vertices)] = stc.data
            # Not expanded[index] = ..., which would drop the score.
            list.__setitem__(expanded, index, self._like(stc, data, type(stc)))
        expanded._tag_estimates()
        return expanded

    @fill_doc
    @verbose
    def apply(
        self,
        data: Any,
        *,
        condition: str | int | None = None,
        label: Any = None,
        verbose: Verbose = None,
    ) -> Any:
        """Apply the fitted linear filter to other data, such as single trials.

        For patches it is the posterior mean, given the patches that were found.
        l2, l212, l21 and gamma-MAP are each a minimum norm whose source variances were
        learned from the fitted data. With those variances held, the fitted data give back
        the estimate (before debiasing), and the mean of the trials' estimates is that of
        their mean, if the estimates are signed or vectors.

        Parameters
        ----------
        data : mne.Evoked | mne.Epochs | mne.io.Raw
            Data with all the channels that the solve used, real or complex. A Raw is read
            piece by piece. Another head position or new projectors give a warning.
        condition : str | int | None
            Whose filter to apply. Needed where they differ, as for l212.
        label : mne.Label | mne.BiHemiLabel | array of bool | None
            Compute only the sources in this label, or in this mask of all the sources.
        $verbose

        Returns
        -------
        stc : mne.SourceEstimate | generator of mne.SourceEstimate
            In A·m, of the class of the solution's estimates. Epochs give a generator,
            with one estimate an epoch.
        """
        index = self._filter_index(condition)
        wanted = (
            np.ones(self._n_sources, dtype=bool)
            if label is None
            else self._mask_of_label(label)
        )
        spatial_filter = self._records[index].filter
        assert spatial_filter is not None
        return apply_filter(
            spatial_filter,
            data,
            self._info(index),
            wanted,
            self._all_vertices,
            self[index],
        )

    @fill_doc
    @verbose
    def extract_time_courses(
        self, data: Any, *, condition: str | int | None = None, verbose: Verbose = None
    ) -> Array:
        """Return the signed net current of each region, in any data of this recording.

        Each region has one fixed linear filter, which passes the region's field and
        rejects those of the other regions. A region of another condition with nearly the
        same field counts as the same source. Activity outside all regions is damped like
        noise, but not rejected.

        Parameters
        ----------
        data : mne.Evoked | mne.Epochs | mne.io.Raw
            Data with all the channels that the solve used, at any times, real or complex.
        condition : str | int | None
            Whose regions to take. None takes those of every condition in turn.
        $verbose

        Returns
        -------
        time_courses : array, shape (n_regions, n_times) | (n_epochs, n_regions, n_times)
            In A·m, in the order of the rows of :func:`region_table` at its default
            threshold. On a cortex, a positive current points outwards.
        """
        indices = range(len(self)) if condition is None else [self._index(condition)]
        courses = []
        for index in indices:
            record = self._record(index)
            region_filter = record.region_filter
            if region_filter is None:
                raise ValueError(
                    f"{self.names[index]!r} has no filter for its regions: it was cropped, "
                    "replaced or added after the solve, or saved by release 0.2 or earlier. "
                    "Solve again, or pass another condition."
                )
            if not record.detected:
                region_filter = replace(
                    region_filter, weights=region_filter.weights[:0]
                )
            courses.append(apply_region_filter(region_filter, data, self._info(index)))
        if not courses:
            raise ValueError("The solution is empty, so it has no regions.")
        return np.concatenate(courses, axis=-2)

    def _index(self, condition: str | int) -> int:
        """Return the position of a condition that the user gave by name or by position."""
        if isinstance(condition, str):
            return self._position(condition)
        if check_count("condition", condition, -len(self)) >= len(self):
            raise ValueError(f"condition must be below {len(self)}, got {condition}.")
        return condition % len(self)

    def _info(self, index: int) -> mne.Info | None:
        """Return the sensors as they were in the solve."""
        residual = self._records[index].residual
        return None if residual is None else residual.info

    def _score_name(self, index: int = 0) -> str:
        has_score = len(self) and self._record(index).score is not None
        return self._rule.score_name if has_score else "Share of the peak"

    def _listed_regions(self, index: int) -> list[ListedRegion] | None:
        """Return the method's own division of a condition's region, if it has one."""
        return None

    def _sensor_fits(self) -> dict[str, tuple[Array | None, mne.Evoked]]:
        """Return the measured data, if known, and the residual of each solved condition."""
        return {
            name: (record.measured, record.residual)
            for name, record in zip(self.names, self._records, strict=True)
            if record.residual is not None
        }

    @property
    def _n_sources(self) -> int:
        return sum(map(len, self._all_vertices))

    def _like(self, stc: Any, data: Array, cls: type) -> Any:
        """Wrap data on the whole source space, with the times of an estimate."""
        return cls(data, list(self._all_vertices), stc.tmin, stc.tstep, stc.subject)

    def _record(self, index: int) -> ConditionRecord:
        """Return a condition's record, brought up to date with the user's changes."""
        record = self._records[index]
        record = replace(record, detected=self.detected.get(record.name, True))
        if (
            record.residual is None
            or len(record.residual.times) == self[index].shape[-1]
        ):
            return record
        return record.outdated()  # the estimate was cropped

    def _tag_estimates(self) -> None:
        """Leave on each estimate what ``from_estimate`` needs to cut the same region.

        The tag holds no class of this package, so the estimates stay plain MNE objects.
        """
        for index, stc in enumerate(self):
            record = self._record(index)
            plain = record.region is None and self._rule.sensitivity is None
            if hasattr(stc, "_region_tag") or (plain and record.detected):
                continue
            stc._region_tag = {
                "vertices": self._all_vertices,
                "sensitivity": self._rule.sensitivity,
                "profile": _profile(stc),
                "record": {
                    "detected": record.detected,
                    "score": record.score,
                    "region": record.region,
                },
            }

    def _filter_index(self, condition: str | int | None) -> int:
        """Return the position of the condition whose filter ``apply`` is to use."""
        filters = {
            k: record.filter for k, record in enumerate(self._records) if record.filter
        }
        if not filters:
            raise ValueError(
                f"A solution of {self.method} has no linear filter to apply. Those of patches, "
                "l2, l212, l21 and gamma-MAP have, and all have extract_time_courses."
            )
        index = min(filters) if condition is None else self._index(condition)
        if index not in filters:
            raise ValueError(
                f"{condition!r} was added after the solve, and has no filter."
            )
        if condition is None and not all(map(filters[index].equals, filters.values())):
            raise ValueError(
                f"The conditions' filters differ: pass one of {self.names} as condition."
            )
        return index

    def _mask_of_label(self, label: Any) -> Mask:
        """Return a label, or a mask once it is checked, as a mask of all the sources."""
        check_type("label", label, (*LABELS, np.ndarray), "a label or a mask")
        if isinstance(label, LABELS):
            if isinstance(self[0], ESTIMATE_CLASSES["volume"]):
                raise ValueError("A volume has no labels: pass a mask of its sources.")
            if label.subject and self[0].subject not in (None, label.subject):
                raise ValueError(
                    f"label is of subject {label.subject!r}, not {self[0].subject!r}."
                )
            volumes = [np.empty(0, np.intp)] * (len(self._all_vertices) - 2)
            return vertex_mask(self._all_vertices, label_vertices(label) + volumes)
        if label.dtype != bool or label.shape != (self._n_sources,):
            raise ValueError(
                f"A mask must hold {self._n_sources} booleans, got {label.dtype} of "
                f"shape {label.shape}."
            )
        return label

    def _facts(self) -> dict[str, str]:
        """Return what the repr shows."""
        active = np.zeros(self._n_sources, dtype=bool)
        for stc in self:
            nonzero = split_vertices(stc.vertices, np.flatnonzero(rms(stc)))
            active |= vertex_mask(self._all_vertices, nonzero)
        facts = {"active sources": f"{active.sum()} of {self._n_sources}"}
        if self.regularization is not None:
            values = [
                f"{x:.3g}" for x in np.ravel(self.regularization) if x is not None
            ]
            rules = [f" ({x.rule})" for x in np.ravel(self.selection) if x is not None]
            facts["regularization"] = "/".join(values) + "".join(rules[:1])
        facts["explained variance"] = f"{self.explained_variance:z.1%}"
        undetected = [
            n for k, n in enumerate(self.names) if not self._record(k).detected
        ]
        if undetected:
            facts["not detected"] = _shortened(undetected, 40)
        if self.gap is not None:
            facts["gap"] = f"{self.gap:.1e}"
        return facts if self.converged else {**facts, "converged": "no"}

    def __repr__(self) -> str:
        facts = ", ".join(f"{key} {value}" for key, value in self._facts().items())
        return f"<{type(self).__name__} | {self.method}: {_shortened(self.names, 80)} | {facts}>"

    def _repr_html_(self) -> str:
        facts = {
            "method": self.method,
            "estimates": _shortened(self.names, 80),
            **self._facts(),
        }
        rows = "".join(
            f"<tr><th>{html.escape(key.capitalize())}</th>"
            f"<td>{html.escape(value).replace('$', '<span>$</span>')}</td></tr>"
            for key, value in facts.items()
        )
        return f'<table class="table table-sm mathjax_ignore">{rows}</table>'


def vertex_mask(vertices: Sequence[Indices], wanted: Sequence[Indices]) -> Mask:
    """Return which of ``vertices`` are among ``wanted``, shape (n_sources,)."""
    return np.concatenate(
        [np.isin(*pair) for pair in zip(vertices, wanted, strict=True)]
    )


def from_estimate(stc: Any, name: str) -> Solution:
    """Return a Solution of one estimate, with its method's rule if it came from one."""
    tag = getattr(stc, "_region_tag", None)
    if tag is None:
        return Solution([stc], _records=[ConditionRecord(name)])
    # MNE's arithmetic and cropping copy the tag, so check that the map is still the same.
    profile = _profile(stc)
    same = profile.shape == tag["profile"].shape and np.allclose(
        profile, tag["profile"]
    )
    record = ConditionRecord(name, **tag["record"]) if same else ConditionRecord(name)
    rule = RegionRule(tag["sensitivity"])
    return Solution([stc], _records=[record], _rule=rule, _all_vertices=tag["vertices"])


def _profile(stc: Any) -> Array:
    """Return the non-zero strengths over their peak, which no change of unit alters."""
    strengths = rms(stc)
    return strengths[strengths > 0] / strengths.max(initial=0)


def _shortened(names: list[str], width: int) -> str:
    names = [name if len(name) <= 24 else f"{name[:21]}..." for name in names]
    return textwrap.shorten(", ".join(names), width, placeholder=" ...") or "none"
