"""The posterior of the Bernoulli-Gaussian model on arrays, and its diagnostics."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import fft, sparse, special

from ..._utils.checks import check_count, check_number, check_option, check_positive
from ..._utils.docs import fill_doc
from ..._utils.log import progress_bar, warn
from ..._utils.typing import Array, Seed
from ..core.inputs import check_system
from ..core.linalg import one_thread
from .chains import (
    MAX_ACTIVE,
    BernoulliGaussian,
    Chain,
    CollapsedChain,
    Hyperparameter,
    OneSiteChain,
)

Prior = tuple[float, float]

_MAX_RHAT = 1.1
_N_SOURCES_CHECKED = 10
_TRACED = ("activity", "noise_var", "source_var", "misfit")


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of the Bernoulli-Gaussian model.

    Attributes
    ----------
    probability : array, shape (n_sources,)
        The probability that each source is active.
    coef : array, shape (n_sources * n_orient, n_samples)
        The posterior mean.
    supports : scipy.sparse.csr_array, shape (n_chains * n_draws, n_sources)
        The active sources of each draw, chain after chain.
    traces : dict of array, shape (n_chains, n_draws)
        ``"n_active"``, ``"activity"``, ``"noise_var"``, ``"source_var"`` and
        ``"misfit"``, which is ‖M − GX‖².
    rhat, ess : float
        The largest split R-hat and the smallest effective sample size, over the traces
        and the states of the ten most probable sources.
    converged : bool
        Whether ``rhat`` is at most 1.1.
    """

    probability: Array = field(repr=False)
    coef: Array = field(repr=False)
    supports: sparse.csr_array = field(repr=False)
    traces: dict[str, Array] = field(repr=False)
    rhat: float
    ess: float
    converged: bool


@fill_doc
def sample_bernoulli_gaussian(
    gain: Any,
    data: Any,
    *,
    noise_var: float | None = None,
    source_var: float | None = None,
    activity: float | None = None,
    n_orient: int = 1,
    n_draws: int = 2000,
    n_chains: int = 4,
    burn_in: int | None = None,
    solver: str = "auto",
    noise_prior: Prior | None = None,
    source_prior: Prior | None = None,
    activity_prior: Prior | None = None,
    rng: Seed = 0,
) -> Posterior:
    """Sample which sources are active in M = GX + noise.

    Source i is active with probability ``activity``. Its entries are then independent
    N(0, ``source_var``), and otherwise zero; those of the noise are N(0, ``noise_var``).

    Parameters
    ----------
    $system
    noise_var, source_var, activity : float | None
        Each is held at a value, or sampled if None.
    $n_orient
    $chains
    noise_prior, source_prior : tuple of float | None
        The shape and scale of each variance's inverse-gamma prior. By default they follow
        the data: (1, a thousandth of the mean square of M) for the noise, and (2, the
        variance at which three sources explain M) for the sources.
    activity_prior : tuple of float | None
        The parameters of the Beta prior; by default (1, n_sources / 3), which expects
        three sources and allows dozens.
    $rng

    Returns
    -------
    posterior : Posterior
        Inclusion probabilities, the posterior mean, traces and diagnostics.

    See Also
    --------
    mne_mixednorm.localize_gibbs : The same on MNE objects.

    References
    ----------
    $michalewicz2022

    $vehtari2021

    Examples
    --------
    >>> posterior = sample_bernoulli_gaussian(
    ...     np.eye(2), [[9.0], [0.0]], noise_var=1, source_var=99, activity=0.1, n_draws=500
    ... )
    >>> posterior.probability.round(1)
    array([1., 0.])
    """
    gain, data = check_system(gain, data, n_orient)
    sampler = Sampler(
        noise_var, source_var, activity, n_draws, n_chains, burn_in, solver
    )
    priors = {"noise": noise_prior, "source": source_prior, "activity": activity_prior}
    for name, prior in priors.items():
        if prior is not None and (
            np.shape(prior) != (2,) or not 0 < min(prior) <= max(prior) < np.inf
        ):
            raise ValueError(
                f"{name}_prior must hold two positive numbers, got {prior}."
            )
    return sampler.run(
        gain, data, data, n_orient, np.random.default_rng(rng), *priors.values()
    )


@dataclass(frozen=True)
class Sampler:
    """The caller's options, checked."""

    noise_var: float | None
    source_var: float | None
    activity: float | None
    n_draws: int
    n_chains: int
    burn_in: int | None
    solver: str

    def __post_init__(self) -> None:
        for name in ("noise_var", "source_var"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.activity is not None:
            check_number("activity", self.activity, 0, 1, strict=True)
        check_count("n_draws", self.n_draws, 4)
        check_count("n_chains", self.n_chains)
        if self.burn_in is not None:
            check_count("burn_in", self.burn_in, 0)
        check_option("solver", self.solver, ("auto", "one-site"))

    def run(
        self,
        gain: Array,
        data: Array,
        target: Array,
        n_orient: int,
        rng: np.random.Generator,
        noise_prior: Prior | None = None,
        source_prior: Prior | None = None,
        activity_prior: Prior | None = None,
    ) -> Posterior:
        """Sample the supports given ``data``; average the mean that each gives ``target``.

        Both are (n_channels, any), and ``gain`` is (n_channels, n_sources * n_orient).
        """
        fields = np.require(gain.T, requirements=["C", "W"])
        fields = fields.reshape(-1, n_orient, len(gain))
        power = np.mean(data**2) or 1.0
        gain_energy = np.vdot(fields, fields) or 1.0
        source_scale = power * len(gain) * len(fields) / gain_energy / 3
        settings = (
            (self.activity, activity_prior, (1, len(fields) / 3)),
            (self.noise_var, noise_prior, (1, 1e-3 * power)),
            (self.source_var, source_prior, (2, source_scale)),
        )
        hyperparameters = [
            Hyperparameter(fixed and float(fixed), default if prior is None else prior)
            for fixed, prior, default in settings
        ]
        model = BernoulliGaussian(fields, data, target, *hyperparameters)
        chain_class = CollapsedChain if self.solver == "auto" else OneSiteChain
        chains = [
            chain_class(model, np.random.default_rng(seed))
            for seed in rng.integers(2**62, size=self.n_chains)
        ]
        burn_in = self.n_draws // 4 if self.burn_in is None else self.burn_in
        return _run_chains(chains, self.n_draws, burn_in)


def _run_chains(chains: Sequence[Chain], n_draws: int, burn_in: int) -> Posterior:
    """Run the chains one after the other, and warn if they disagree."""
    model = chains[0].model
    total = np.zeros((*model.fields.shape[:2], model.target.shape[1]))
    traces = np.empty((len(_TRACED), len(chains), n_draws))
    supports = []
    n_steps = len(chains) * (burn_in + n_draws)
    with one_thread(), progress_bar(n_steps, "Sampling") as bar:
        for number, chain in enumerate(chains):
            for draw in range(-burn_in, n_draws):
                chain.step()
                bar.update()
                if draw >= 0:
                    supports.append(chain.sources)
                    total[chain.sources] += chain.mean()
                    traces[:, number, draw] = [getattr(chain, name) for name in _TRACED]
    counts = np.array([len(sources) for sources in supports])
    entries = np.ones(counts.sum()), np.concatenate(supports), np.r_[0, counts.cumsum()]
    states = sparse.csr_array(entries, shape=(len(supports), len(total)))
    probability = states.sum(axis=0) / len(supports)
    named = {"n_active": counts.reshape(len(chains), -1)}
    named.update(zip(_TRACED, traces, strict=True))
    likeliest = np.argsort(-probability)[:_N_SOURCES_CHECKED]
    indicators = states[:, likeliest].toarray().T.reshape(-1, len(chains), n_draws)
    # Logarithms, since a variance has a heavy tail while no source is active.
    scalars = [named["n_active"], *np.log(np.maximum(traces, 1e-300)), *indicators]
    rhats, sizes = np.transpose([rhat_and_ess(trace) for trace in scalars])
    rhat = float(rhats.max())
    if rhat > _MAX_RHAT:
        warn(
            f"The chains disagree (R-hat {rhat:.2f}, above {_MAX_RHAT}), so the "
            "probabilities are not reliable. Raise n_draws, or solve a shorter window."
        )
    if counts.max() == MAX_ACTIVE < len(total):
        warn(
            f"The draws reach {MAX_ACTIVE} active sources, the default sampler's limit. "
            "The activity is too widespread for this model."
        )
    coef = total.reshape(-1, total.shape[2]) / len(supports)
    return Posterior(
        probability, coef, states, named, rhat, float(sizes.min()), rhat <= _MAX_RHAT
    )


def rhat_and_ess(trace: Array) -> tuple[float, float]:
    """Return the R-hat and the bulk effective sample size of (n_chains, n_draws).

    Follows Vehtari et al. (2021): chains are split to reveal a drift, rank-normalised
    against heavy tails, and folded about the median to reveal unequal spreads.
    """
    length = trace.shape[1] // 2
    halves = np.concatenate([trace[:, :length], trace[:, -length:]]).astype(float)
    if not np.ptp(halves):
        return 1.0, float(halves.size)
    bulk = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves)))
    return max(_rhat(bulk), _rhat(folded)), _effective_size(bulk)


def _normal_scores(draws: Array) -> Array:
    """Replace each draw by the normal quantile of its rank; ties share their mean rank."""
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    scores = special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
    return scores[which].reshape(draws.shape)


def _variances(chains: Array) -> tuple[float, float]:
    """Return the variance within a chain, and the estimate from all of them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _rhat(chains: Array) -> float:
    if not np.ptp(chains, axis=1).any():  # every chain is constant
        return np.inf if np.ptp(chains) else 1.0
    within, pooled = _variances(chains)
    return float(np.sqrt(pooled / within))


def _effective_size(chains: Array) -> float:
    length = chains.shape[1]
    centred = chains - chains.mean(axis=1, keepdims=True)
    power = np.mean(np.abs(fft.rfft(centred, 2 * length)) ** 2, axis=0)
    within, pooled = _variances(chains)
    correlation = 1 - (within - fft.irfft(power)[:length] / length) / pooled
    correlation[0] = 1
    # Geyer's rule: sum pairs of lags while they stay positive, and make them decrease.
    pairs = correlation[: max((length - 1) // 2, 1) * 2].reshape(-1, 2).sum(axis=1)
    stop = np.r_[pairs[:-1] <= 0, True].argmax()
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1
    # The next even lag reduces the estimate's variance for antithetic chains.
    time += correlation[2 * stop] if pairs[stop] >= 0 else max(correlation[2 * stop], 0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
