"""l21 and the Lasso path against MNE, celer, skglm and scikit-learn, at one gap."""

from functools import partial

import numpy as np
from celer.homotopy import celer_path, mtl_path
from common import comparison, quietly, sample, save, timed
from mne.inverse_sparse.mxne_optim import mixed_norm_solver
from scipy.interpolate import make_interp_spline
from skglm import MultiTaskLasso
from sklearn.linear_model import lars_path

from mne_mixednorm.methods.pipeline import Models, prepare
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.observation.observation import Window
from mne_mixednorm.solvers import l1_path, solve_l21

Array = np.ndarray


def scores(gain: Array, residual: Array, n_orient: int) -> Array:
    return np.linalg.norm(
        (gain.T @ residual).reshape(gain.shape[1] // n_orient, -1), axis=1
    )


def gap(gain: Array, data: Array, lam: float, n_orient: int, coef: Array) -> float:
    """Compute the relative gap from the coefficients alone."""
    residual = data - gain @ coef
    dual = residual * min(1, lam / scores(gain, residual, n_orient).max())
    penalty = (
        lam * np.linalg.norm(coef.reshape(len(coef) // n_orient, -1), axis=1).sum()
    )
    value = np.sum(residual**2) / 2 + penalty - np.vdot(dual, data - dual / 2)
    return 2 * value / np.sum(data**2)


def with_mne(gain: Array, data: Array, lam: float) -> Array:
    tol = 5e-7 * np.sum(data**2)
    values, active, _ = mixed_norm_solver(
        data, gain, lam, tol=tol, debias=False, n_orient=3
    )
    coef = np.zeros((gain.shape[1], data.shape[1]))
    coef[active] = values
    return coef


@quietly
def with_celer(gain: Array, data: Array, lam: float) -> Array:
    return mtl_path(gain, data, alphas=np.array([lam / len(gain)]), tol=5e-7)[1][
        ..., 0
    ].T


@quietly
def with_skglm(gain: Array, data: Array, lam: float) -> Array:
    strength = lam / len(gain)
    return (
        MultiTaskLasso(strength, fit_intercept=False, tol=1e-5 * strength)
        .fit(gain, data)
        .coef_.T
    )


def l21() -> None:
    rows = []
    for spacing, loose, peers in (
        ("oct-6", 1, {"MNE": with_mne}),
        ("ico-5", 0, {"celer": with_celer, "skglm": with_skglm}),
    ):
        evokeds, *models = sample(spacing)
        [problem] = prepare(
            evokeds[1], Models(*models), Window(0, 0.25), Priors(loose)
        ).runs
        gain = problem.gain
        data = np.asfortranarray(problem.data)
        n_orient = problem.n_orient
        lam_max = scores(gain, data, n_orient).max()
        for peer in peers.values():  # so that no peer is timed compiling
            peer(np.asfortranarray(gain[:, :30]), data, 0.05 * lam_max)
        for alpha in (50, 30, 20):
            lam = alpha / 100 * lam_max
            ours, fit = timed(partial(solve_l21, gain, data, lam, n_orient=n_orient), 3)
            assert gap(gain, data, lam, n_orient, fit.coef) <= 1e-6
            name = f"{spacing}, {'free' if loose else 'fixed'}, alpha {alpha}"
            for label, peer in peers.items():
                seconds, coef = timed(partial(peer, gain, data, lam))
                rows.append(comparison(name, ours, label, seconds))
                rows[-1]["Peer's gap"] = gap(gain, data, lam, n_orient, coef)
                print(rows[-1], flush=True)
    save("speed_l21", rows)


def lasso() -> None:
    evokeds, *models = sample()
    [problem] = prepare(evokeds[1], Models(*models), Window(0.1, 0.1), Priors(1)).runs
    gain, data = problem.gain / np.linalg.norm(problem.gain, axis=0), problem.data
    lams = np.abs(gain.T @ data).max() * np.geomspace(1, 0.01, 100)
    ours, fits = timed(partial(l1_path, gain, data, lams), 3)
    assert (
        max(gap(gain, data, lam, 1, f.coef) for lam, f in zip(lams, fits, strict=True))
        <= 1e-6
    )
    column, alphas = data[:, 0], lams / len(gain)

    def lars() -> Array:
        knots, _, coefs = lars_path(
            gain, column, method="lasso", alpha_min=alphas[-1], max_iter=10**4
        )
        return make_interp_spline(-knots, coefs, k=1, axis=1)(-alphas)

    peers = {
        "lars_path": lars,
        "celer": lambda: celer_path(
            gain, column, "lasso", alphas=alphas, tol=5e-7, max_iter=200
        )[1],
    }
    rows = []
    for name, peer in peers.items():
        seconds, coefs = timed(quietly(peer))
        rows.append(comparison("100 penalties", ours, name, seconds))
        rows[-1]["Peer's largest gap"] = max(
            gap(gain, data, lam, 1, coefs[:, [k]]) for k, lam in enumerate(lams)
        )
        print(rows[-1], flush=True)
    save("speed_lasso", rows)

    l1_path(gain[:, :9], data, lams[:1] / 99, screening="none")
    seconds = {
        rule: timed(partial(l1_path, gain, data, lams[:20], screening=rule))[0]
        for rule in ("none", "static", "dynamic", "sphere", "dome")
    }
    save(
        "screening",
        [
            {"Rule": r, "Time (s)": s, "Gain over none": seconds["none"] / s}
            for r, s in seconds.items()
        ],
    )


def main() -> None:
    l21()
    lasso()
