"""TF-MxNE: few sources, each made of few time-frequency atoms."""

from typing import Any

import mne
import numpy as np
from scipy.special import ndtri

from .._utils.checks import (
    check_alpha,
    check_count,
    check_memory,
    check_number,
    check_type,
)
from .._utils.docs import fill_doc
from .._utils.log import verbose
from .._utils.typing import Array, Verbose
from ..calibration import TF_L1_RATIO
from ..model.gain import Loose, Priors
from ..model.source_space import all_vertices, split_vertices
from ..model.whitening import Rank
from ..noise.model import Noise
from ..observation.observation import BaselineChoice, Window
from ..results.records import Selection
from ..results.subclasses import TfSolution
from ..solvers.core.linalg import fields_of, row_norms
from ..solvers.core.outer_loop import Monitor, check_stopping
from ..solvers.core.penalties import L21, absolute_penalty
from ..solvers.fit import TfFit
from ..solvers.tf.descent import SparseGroupNorm
from ..solvers.tf.frame import Frame, check_dictionaries
from ..solvers.tf.working_set import TfSolver
from .alpha_rules import NoiseLevel, choose_by_noise
from .diagnostics import warn_empty
from .pipeline import (
    Data,
    Footprint,
    Forward,
    Models,
    localize,
    refuse_rhythms,
    refuse_several,
)
from .problem import Problem, convex_solution, value_of
from .sparse import sparse_records


@fill_doc
@verbose
def localize_tf(
    evokeds: Data,
    forward: Forward,
    noise_cov: mne.Covariance | None = None,
    alpha: float | str = "auto",
    *,
    l1_ratio: float = TF_L1_RATIO,
    wsize: Any = 64,
    tstep: Any = 4,
    debias: bool = True,
    n_reweight: int = 0,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: BaselineChoice = "auto",
    loose: Loose = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    weights: Any = None,
    pick_ori: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    verbose: Verbose = None,
) -> TfSolution:
    """Find a few sources that are each active at a few times and frequencies.

    Minimises ½‖M − GZΦᴴ‖² + λ Σ_i ((1 − ρ)‖Z_i‖₂ + ρ‖Z_i‖₁), where Z_i holds source i's
    short-time Fourier coefficients. Conditions share their sources and keep their own
    coefficients. For one condition this is :func:`mne.inverse_sparse.tf_mixed_norm` with
    ``window=None``.

    Parameters
    ----------
    $inputs
    alpha : float | "auto"
        λ as a percentage of the smallest one that gives an empty estimate. ``"auto"`` is a
        little above the λ that noise with the measured spectrum rarely reaches.
    l1_ratio : float
        The share ρ of the l1 norm, from 0 to 1. More gives fewer atoms and smoother time
        courses, and 0 gives :func:`localize_l21`.
    wsize : int | list of int
        The length of the window in samples, a multiple of 4. A list gives several
        dictionaries: short windows suit transients, and long ones oscillations.
    tstep : int | list of int
        The step between windows in samples, one for each ``wsize``. It must be even, divide
        ``wsize`` and be at most half of it.
    debias : bool
        Scale each source up, by a factor fitted to the data, to undo the shrinkage.
        ``gap`` refers to the estimate before that.
    n_reweight : int
        The number of further solves, each with less penalty on the sources and atoms that
        were strong, as in irTF-MxNE. ``gap`` refers to the last solve, and ``history`` to
        the first.
    $window
    $priors
    $tol
    $max_iter
    $verbose

    Returns
    -------
    solution : TfSolution
        One source estimate a condition, in A·m, on the active sources.

    See Also
    --------
    localize_l21 : Time courses without a prior on their shape.
    mne_mixednorm.viz.plot_time_frequency : A picture of the coefficients.

    References
    ----------
    $gramfort2013

    $strohmeier2015

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_tf(*inputs, wsize=16, **options)
    >>> solution.converged, len(solution.frequencies[solution.names[0]][0])
    (True, 9)
    """
    models = Models(forward, noise_cov, rank)
    refuse_several("localize_tf", models)
    refuse_rhythms("localize_tf", evokeds)
    alpha = check_alpha("alpha", alpha, ("noise",))
    l1_ratio = check_number("l1_ratio", l1_ratio, 0, 1)
    dictionaries = check_dictionaries(wsize, tstep)
    check_type("debias", debias, (bool, np.bool_), "True or False")
    check_count("n_reweight", n_reweight, 0)
    check_stopping(tol, max_iter)

    def solve(problem: Problem) -> TfSolution:
        [run] = problem.runs
        _check_size(problem, dictionaries)
        frame = Frame(run.lengths, dictionaries)
        solver = TfSolver(run.gain, run.data, frame, l1_ratio, run.n_orient)
        choice: float | Selection
        if isinstance(alpha, str):
            # The level of l21, lowered by the noise that the threshold on atoms removes.
            share = surviving_share(run.gain, run.n_orient, run.noise, frame, l1_ratio)
            lam_max = (solver.lam_max or 1) / share
            level = NoiseLevel([run.gain], run.n_orient, [run.noise], L21, lam_max)
            choice = choose_by_noise(problem, level)
        else:
            choice = alpha
        lam = absolute_penalty(value_of(choice), solver.lam_max)
        fit = solver.solve(lam, Monitor(run.data, tol, max_iter), n_reweight, debias)
        if not len(fit.active):
            warn_empty(problem, choice)
        records = sparse_records(problem, fit.active, fit.values)
        solution = convex_solution(
            TfSolution, "tf", problem, fit, choice, tol, records=records
        )
        _add_atoms(solution, problem, fit, dictionaries)
        return solution

    return localize(
        solve,
        evokeds,
        models,
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori),
        Footprint(estimates=1),
    )


def _check_size(problem: Problem, dictionaries: list[tuple[int, int]]) -> None:
    """Count some ten copies of the coefficients of a working set, and the windows."""
    n_values = sum(
        (size + 2) * (600 * problem.n_orient * -(-length // step) + 4 * size)
        for size, step in dictionaries
        for length in problem.lengths
    )
    check_memory(
        n_values,
        f"The time-frequency coefficients of {sum(problem.lengths)} samples",
        "Crop the data with tmin and tmax, lower wsize, raise tstep",
    )


def surviving_share(
    gain: Array, n_orient: int, noise: Noise, frame: Frame, l1_ratio: float
) -> float:
    """Return the largest dual norm of noise over the sources, as a share of l21's.

    The atoms overlap, and the noise depends on their frequency, so no closed form is
    at hand. Noise is drawn for one source, like those that are most exposed to it. Both
    norms are near log-normal, which carries the draws out to the largest of all sources.
    """
    fields = fields_of(noise.equivalent_gain(gain), n_orient)
    exposed = fields[np.argsort(-np.einsum("ion,ion->i", fields, fields))[:100]]
    spreads = np.sqrt(np.abs(np.linalg.eigvalsh(exposed @ exposed.mT)).mean(axis=0))
    n_draws = int(np.clip(2**21 / (n_orient * len(frame.weights)), 32, 400))
    # Seeds go by rank, so that the order of the conditions does not matter.
    seeds = np.argsort(np.argsort([c.variance for c in noise.conditions]))
    draws = [
        condition.draw(n_draws * n_orient, np.random.default_rng(seed))
        for condition, seed in zip(noise.conditions, seeds, strict=True)
    ]
    courses = np.hstack(draws).reshape(n_draws, n_orient, -1) * spreads[:, np.newaxis]
    if not courses.any():
        return 1.0
    sizes = frame.magnitudes(courses)
    norm = SparseGroupNorm.mixing(l1_ratio, n_draws, frame.weights)
    logs = np.log([norm.dual_norms(sizes), row_norms(sizes)])
    with_atoms, of_l21 = logs.mean(axis=1) - ndtri(1 / (len(fields) + 1)) * logs.std(
        axis=1
    )
    return float(np.exp(with_atoms - of_l21))


def _add_atoms(
    solution: TfSolution,
    problem: Problem,
    fit: TfFit,
    dictionaries: list[tuple[int, int]],
) -> None:
    """Give the solution its coefficients in A·m and in the head frame, with their axes."""
    sources = problem.sources
    axes = sources.axes[fit.active] if fit.n_orient > 1 else np.ones((1, 1, 1))
    to_head = (
        sources.scale[fit.active, :, np.newaxis] * axes / np.sqrt(len(dictionaries))
    )
    coefficients = {}
    frequencies = {}
    step_times = {}
    for condition, grids in zip(problem.conditions, fit.coefficients, strict=True):
        name = condition.name
        sfreq = condition.info["sfreq"]
        coefficients[name] = [
            np.einsum(
                "iod,ioft->idft",
                to_head / np.sqrt(condition.nave),
                z.reshape(*to_head.shape[:2], *z.shape[1:]),
            )
            for z in grids
        ]
        frequencies[name] = [
            np.fft.rfftfreq(size, 1 / sfreq) for size, _ in dictionaries
        ]
        step_times[name] = [
            condition.tmin + (step * (np.arange(z.shape[-1]) + 0.5) - 0.5) / sfreq
            for z, (_, step) in zip(grids, dictionaries, strict=True)
        ]
    solution.coefficients = coefficients
    solution.frequencies = frequencies
    solution.step_times = step_times
    solution._vertices = split_vertices(
        all_vertices(sources.src), sources.indices[fit.active]
    )
