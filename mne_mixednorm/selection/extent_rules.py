"""Rules for the alpha of TV-L1."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from ..solvers.tv.cut_pursuit import scalar_lam_max
from ..solvers.tv.penalty import TvPenalty, row_norms
from .alpha import descending
from .curve import Selection
from .noise import Noise

LOWEST = 0.5  # below, a fit follows the errors of any forward model
_DEVIATIONS, _ABOVE_NOISE = 2.45, 1.3
_N_DRAWS = 3
# In standard deviations: the best set's typical score in noise, and a margin it rarely passes.
_TYPICAL, _RARE = 3.7, 4.0


def noise_rule(
    fields: Array, penalty: TvPenalty, noise: Noise, joint: bool, lam_max: float
) -> Selection:
    """Choose alpha from the λ_max that noise alone would rarely exceed.

    Data that do not exceed it give an empty estimate. Otherwise, for one sample, about
    half that level delineates patches best, and what noise adds stays faint. In a window
    the noise of all samples presses on every source at once, so alpha stays above it.
    """
    n_orient = fields.shape[1]
    total = np.sqrt(n_orient * noise.energy / noise.n_channels)
    if joint:
        spectrum = np.concatenate([c.eigenvalues() for c in noise.conditions])
        rare = total + _RARE * np.sqrt(spectrum.max())
    else:
        margin = np.sqrt(
            _RARE**2 + 2 * np.log(sum(c.n_samples for c in noise.conditions))
        )
        rare = (np.sqrt(n_orient) + margin) * np.sqrt(
            max(c.variance for c in noise.conditions)
        )
    unit = 100 * _unit_score(fields, penalty) / (lam_max or np.inf)
    unit *= np.sqrt(noise.along_gain)
    level, chosen = unit * rare, 100.0
    if 0 < level < 100:
        best = min(
            _DEVIATIONS * unit * total, _ABOVE_NOISE * level, 10 * np.sqrt(level)
        )
        chosen = max(best, LOWEST)
    grid = np.geomspace(min(chosen, level or 100) / 2, 100, 12)
    points = [(alpha, level / alpha) for alpha in grid]
    return Selection._of(
        "noise", "alpha", points, "λ_max of the noise over λ", chosen, 1.0
    )


def _unit_score(fields: Array, penalty: TvPenalty) -> float:
    """Return the standard deviation of a typical set's score, in noise of unit variance."""
    size, n_orient, n_channels = fields.shape
    rows = fields.reshape(-1, n_channels)
    # White noise made from the sources does not depend on the basis of the channels.
    strengths, axes = np.linalg.eigh(rows.T @ rows)
    seen = strengths > 1e-12 * strengths[-1]
    white = axes[:, seen] / np.sqrt(strengths[seen]) @ axes[:, seen].T
    noise = white @ (
        rows.T @ np.random.default_rng(0).standard_normal((len(rows), _N_DRAWS))
    )
    noise *= np.sqrt(seen.sum()) / np.maximum(np.linalg.norm(noise, axis=0), 1e-300)
    correlations = (rows @ noise).reshape(size, n_orient, _N_DRAWS)
    scores = [
        scalar_lam_max(penalty, correlations[:, k % n_orient, k])
        for k in range(_N_DRAWS)
    ]
    return float(np.mean(scores)) / _TYPICAL


def l0_rule(
    fit_at: Callable[[float], tuple[Array, Array]],
    data: Array,
    penalty: TvPenalty,
    noise: Noise,
) -> Selection:
    """Choose the fit with the fewest steps and sources, among those that explain the data.

    ``fit_at`` returns a fit's rows and its field GX. Steps and amplitudes count
    from 1 % of the largest. A fit explains the data if it leaves at most 10 % more than
    the noise (or than the best fit, if that leaves more), plus 1 % of the rest.
    """
    counts, residuals = {}, {}
    for alpha in descending(0.55, LOWEST):
        rows, field = fit_at(alpha)
        residuals[alpha] = np.sum((data - field) ** 2)
        steps, sizes = row_norms(penalty.differences @ rows), row_norms(rows)
        above = [np.sum(x > 0.01 * x.max(initial=0)) for x in (steps, sizes)]
        counts[alpha] = above[0] + penalty.sparsity * above[1]
        if residuals[alpha] < noise.energy:
            break
    floor = max(noise.energy, min(residuals.values()))
    bound = 1.1 * floor + 0.01 * max(residuals[100.0] - floor, 0)
    chosen = min((a for a in counts if residuals[a] <= bound), key=counts.__getitem__)
    return Selection._of(
        "l0", "alpha", counts.items(), "Steps + sparsity × sources", chosen
    )
