"""Labels on cortices that no constant was fitted on, against MNE's methods at their best."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise, product
from typing import Any

import heads
import mne
import numpy as np
import pandas as pd
from common import mean_and_spread, runs, save, study
from experiments import SCENARIOS, WINDOW, Experiment, experiment, localize, mean_error
from mne.beamformer import apply_lcmv, make_lcmv
from mne.inverse_sparse import gamma_map, mixed_norm
from mne.minimum_norm import (
    apply_inverse,
    make_inverse_operator,
    prepare_inverse_operator,
)

import mne_mixednorm as mxn

OURS = {
    "Patches": "patches",
    "l212": "l212",
    "TV-L1": "tv_l1",
    "l21": "l21",
    "Gamma-MAP": "gamma_map",
}
# To save time, only patches and sLORETA run in every scenario. The others run in these.
MAIN_SCENARIOS = ["fingers, SNR 10", "extents, SNR 10", "diffuse", "template"]
DIPOLE_METHODS = ["l21", "Gamma-MAP", "mixed_norm", "gamma_map", "Dipole fit"]
THRESHOLDS = np.r_[0.2:0.79:0.05, 0.8:0.99:0.02].round(2)
BINS = 0.05, 1 / 3, 2 / 3, 1.01
ROW = ["scenario", "sensors"]


def kept_for_the_run(make: Callable[[Experiment], Any]) -> Callable[[Experiment], Any]:
    """Keep what depends on the forward alone, since a run's scenarios share that."""
    last: list = []

    def get(case: Experiment) -> Any:
        if not last or last[0] is not case.forward:
            last[:] = case.forward, make(case)
        return last[1]

    return get


@kept_for_the_run
def model(case: Experiment) -> mxn.Model:
    return mxn.make_model(case.evokeds[0].info, case.forward)


def with_model(method: str, case: Experiment) -> dict:
    return localize(method, case, model(case))


@kept_for_the_run
def light_forward(case: Experiment) -> mne.Forward:
    """Drop the vertices that are no sources, which MNE would copy in every call."""
    forward = mne.convert_forward_solution(case.forward, surf_ori=True)
    normals = np.split(forward["source_nn"][2::3], [forward["src"][0]["nuse"]])
    for hemi, nn in zip(forward["src"], normals, strict=True):
        count = hemi["nuse"]
        hemi.update(rr=hemi["rr"][hemi["vertno"]], nn=nn, np=count)
        hemi.update(vertno=np.arange(count), inuse=np.ones(count, int))
        hemi.update(
            dict.fromkeys(
                ["tris", "use_tris", "pinfo", "patch_inds", "nearest", "nearest_dist"]
            )
        )
        hemi.update(dict.fromkeys(["tri_area", "tri_cent", "tri_nn", "neighbor_tri"]))
    return forward


def cropped(case: Experiment) -> list[mne.Evoked]:
    return [evoked.copy().crop(**WINDOW) for evoked in case.evokeds]


def thresholded(case: Experiment, stcs: list) -> Iterator[tuple[tuple, float]]:
    """Yield the error at every threshold, with and without overlap between conditions."""
    maps = np.array([np.linalg.norm(stc.data, axis=1) for stc in stcs])
    winners = maps * (maps == maps.max(axis=0))
    for overlap, level in product((True, False)[: len(maps)], THRESHOLDS):
        found = {
            name: case.positions[(row >= level * row.max()) & (row > 0)]
            for name, row in zip(case.truth, maps if overlap else winners, strict=True)
        }
        yield (level, overlap), mean_error(case, found)


def sloreta(case: Experiment) -> dict:
    evokeds, errors = cropped(case), {}
    inverse = make_inverse_operator(
        evokeds[0].info, light_forward(case), case.noise_cov
    )
    for lambda2 in (1, 1 / 9, 1 / 100):
        prepared = prepare_inverse_operator(
            inverse, evokeds[0].nave, lambda2, "sLORETA"
        )
        stcs = [
            apply_inverse(e, prepared, lambda2, "sLORETA", prepared=True)
            for e in evokeds
        ]
        errors |= {(lambda2, *cut): error for cut, error in thresholded(case, stcs)}
    return {"settings": errors}


def lcmv(case: Experiment) -> dict:
    evokeds = cropped(case)
    filters = make_lcmv(
        evokeds[0].info,
        light_forward(case),
        case.data_cov,
        0.05,
        case.noise_cov,
        pick_ori="max-power",
    )
    return {
        "settings": dict(thresholded(case, [apply_lcmv(e, filters) for e in evokeds]))
    }


def sparse_peer(solve: partial, alphas: tuple, case: Experiment) -> dict:
    """Fit each condition that responds; the sources found are those above 1 % of the peak."""
    forward, errors = light_forward(case), {}
    for alpha in alphas:
        found = {}
        for evoked in cropped(case):
            found[evoked.comment] = np.empty((0, 3))
            if not case.n_patches[evoked.comment]:
                continue
            try:
                stc = solve(evoked, forward, case.noise_cov, alpha=alpha)
            except Exception as error:  # MNE's way to return an empty estimate
                if "No active dipoles" not in str(error):
                    raise
                continue
            sources = np.r_[
                stc.vertices[0], forward["src"][0]["nuse"] + stc.vertices[1]
            ]
            norms = np.linalg.norm(stc.data, axis=1)
            found[evoked.comment] = case.positions[
                sources[norms > 0.01 * norms.max(initial=0)]
            ]
        errors[alpha] = mean_error(case, found)
    return {"settings": errors}


def dipole_fit(case: Experiment) -> dict:
    """Fit the true number of dipoles, one after another, to the leading topography."""
    evokeds = [e for e in cropped(case) if case.n_patches[e.comment]]
    whitener = mne.cov.compute_whitener(case.noise_cov, evokeds[0].info)[0]
    residuals = [evoked.data for evoked in evokeds]
    to_mri = mne.transforms.invert_transform(case.forward["mri_head_t"])
    positions = []
    for _ in range(max(case.n_patches.values())):
        # All conditions are samples of one call, which takes long to set up.
        courses = [
            np.linalg.svd(whitener @ r, full_matrices=False)[2][0] for r in residuals
        ]
        leading = np.transpose([r @ c for r, c in zip(residuals, courses, strict=True)])
        evoked = mne.EvokedArray(leading, evokeds[0].info, nave=evokeds[0].nave)
        dipoles, left = mne.fit_dipole(
            evoked, case.noise_cov, heads.bem(case.sensors), to_mri
        )
        positions.append(mne.transforms.apply_trans(to_mri, dipoles.pos))
        for k, field in enumerate((leading - left.data).T):
            filter_ = whitener.T @ whitener @ field
            residuals[k] = residuals[k] - np.outer(field, filter_ @ residuals[k]) / (
                filter_ @ field
            )
    found = {e.comment: np.array(positions)[:, k] for k, e in enumerate(evokeds)}
    return {"settings": {"true count": mean_error(case, found)}}


PEERS = {
    "sLORETA": sloreta,
    "LCMV": lcmv,
    "mixed_norm": partial(sparse_peer, partial(mixed_norm, loose=0.2), (15, 30, 55)),
    "gamma_map": partial(sparse_peer, partial(gamma_map, loose=0, tol=1e-3), (2, 8)),
    "Dipole fit": dipole_fit,
}


def where_planned(name: str, method: Callable, case: Experiment) -> dict:
    if name in ("Patches", "sLORETA") or case.scenario in MAIN_SCENARIOS:
        return method(case) | {"ran": True}
    return {"ran": False}


def at_best_setting(table: pd.DataFrame) -> pd.DataFrame:
    """Give each peer, in each row, the errors of the setting with the lowest mean."""
    table = table.copy()
    for _, rows in table[table["method"].isin(PEERS)].groupby([*ROW, "method"]):
        errors = np.array([list(settings.values()) for settings in rows["settings"]])
        table.loc[rows.index, "dle"] = errors[:, errors.mean(axis=0).argmin()]
    return table


def error_table(table: pd.DataFrame) -> pd.DataFrame:
    cells = table.groupby([*ROW, "method"], sort=False)["dle"].agg(mean_and_spread)
    cells = cells.unstack().reindex(
        index=cells.index.droplevel(2).unique(), columns=table["method"].unique()
    )
    return cells.rename_axis(["Scenario", "Sensors"]).reset_index()


def silence_table(table: pd.DataFrame) -> pd.DataFrame:
    silent = table.dropna(subset="silent").groupby(["sensors", "method"], sort=False)
    counts = silent["silent"].agg(lambda found: f"{found.sum():.0f} of {len(found)}")
    return counts.unstack().rename_axis("Sensors").reset_index()


def probability_table(table: pd.DataFrame) -> list[dict]:
    patches, rows = table[table["method"] == "Patches"], []
    family = patches["scenario"].str.split(",").str[0]
    for (scenario, sensors), group in patches.groupby([family, "sensors"], sort=False):
        stated, active = (
            np.concatenate(list(group[key])) for key in ("stated", "active")
        )
        row = {"Scenario": scenario, "Sensors": sensors}
        for name, (low, high) in zip(
            ("Low", "Middle", "High"), pairwise(BINS), strict=True
        ):
            inside = (stated > low) & (stated <= high)
            row[name] = (
                f"{stated[inside].mean():.2f} → {active[inside].mean():.2f}"
                if inside.any()
                else ""
            )
        row["Confident and far"] = (
            f"{group['confident and far'].sum():.0f} of {len(group)}"
        )
        rows.append(row)
    return rows


def main() -> None:
    methods = {name: partial(with_model, method) for name, method in OURS.items()}
    grid = {
        "sensors": list(heads.SENSORS),
        "run": runs(20),
        "scenario": list(SCENARIOS),
    }
    ours, peers = (
        {name: partial(where_planned, name, method) for name, method in group.items()}
        for group in (methods, PEERS)
    )
    table = study("labels", experiment, ours, grid, peers=peers)
    table = at_best_setting(table[table["ran"]])
    table = table.sort_values(
        "scenario", key=lambda s: s.map(list(SCENARIOS).index), kind="stable"
    )
    finds_dipoles = table["method"].isin(DIPOLE_METHODS)
    if not finds_dipoles.all():
        save("labels", error_table(table[~finds_dipoles]))
    if finds_dipoles.any():
        save("labels_dipoles", error_table(table[finds_dipoles]))
    if "silent" in table:
        save("labels_silent", silence_table(table))
    if "stated" in table:
        save("labels_calibration", probability_table(table))
