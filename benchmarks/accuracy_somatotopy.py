"""Labelling three fingers, with every method fitted to the same residual."""

from functools import partial
from typing import Any

import mne
from common import checked, quietly, save
from scenarios import Case, fixed_forward, head

import mne_mixednorm as mxn


@quietly
def fingers(decibels: float, seed: int) -> Case:
    info, forward = head(meg="neuromag").info, fixed_forward(meg="neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="grad"))
    truth = mxn.simulation.simulate_somatotopy(
        info, forward, snr=10 ** (decibels / 10), rng=seed
    )
    return Case(truth.evokeds, forward, truth.noise_cov, truth.labels)


@quietly
def fit(localize: Any, case: Case, **options: Any) -> Any:
    return localize(*case[:3], "discrepancy", tmin=0.04, tmax=0.05, **options)


def score(case: Case, solution: Any) -> dict:
    return {"error": 100 * mxn.labeling_error(case.truth, solution)}


def main() -> None:
    methods = {
        "l212 (%)": partial(fit, mxn.localize_l212),
        "l2 (%)": partial(fit, mxn.localize_l2),
        "l1 (%)": partial(fit, mxn.localize_l1, debias=False),
    }
    grid = {"decibels": [0, 10, 20, 30], "seed": range(10)}
    runs = checked(mxn.simulation.run_study(fingers, methods, score, grid, n_jobs=2))
    table = runs.pivot_table("error", "decibels", "method", sort=False)
    save("somatotopy", table.rename_axis("SNR (dB)").reset_index())
