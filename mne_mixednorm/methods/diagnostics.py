"""Warnings about the noise, the fit and empty results, which all methods share."""

import numpy as np

from .. import calibration
from .._utils.log import logger, warn
from .._utils.typing import Array
from ..noise.estimation import MAX_MISMATCH, NoiseDiagnostics, Trials
from ..noise.model import ConditionNoise
from ..observation.observation import Condition
from .problem import Problem, Run

# The noise of any real recording lies well inside these bounds, in the unit given.
_PLAUSIBLE_NOISE = {
    "eeg": (1e-10, 1e-3, "volts"),
    "mag": (1e-18, 1e-10, "teslas"),
    "grad": (1e-16, 1e-8, "teslas a metre"),
}
EMPTY_RHYTHM = (
    "The estimate is empty: no source of the rhythm stands out from the noise. Look at the "
    "observation's plot(), and check its frequencies and its window."
)


def report_noise(run: Run) -> None:
    """Log each condition's noise, and give at most one warning about noise_cov."""
    named = list(zip(run.conditions, run.diagnostics, strict=False))
    for condition, item in named:
        logger.info(
            f"Noise of {condition.name[:40]!r}, from {item.noise_source}: "
            f"{item.mismatch:.3g} times the power that noise_cov predicts"
        )
    least_sampled = max(run.diagnostics, key=lambda item: item.dim_to_sample_ratio)
    log_mismatches = [abs(np.log(item.mismatch + 1e-300)) for _, item in named]
    condition, worst = named[np.argmax(log_mismatches)]
    given = run.model.noise_cov_given
    # A shrunk covariance can do with few samples, so there must also be signs of harm.
    is_damped = run.model.stated_noise.power < 1
    harmed = (
        is_damped or least_sampled.variance_growth > 2 or least_sampled.mismatch > 2
    )
    if least_sampled.dim_to_sample_ratio > 1 and (harmed or not given):
        _warn_of_few_samples(run, least_sampled.dim_to_sample_ratio)
    elif given and not 1 / MAX_MISMATCH < worst.mismatch < MAX_MISMATCH:
        _warn_of_mismatch(run, condition, worst)
    else:
        _check_units(run)


def _check_units(run: Run) -> None:
    """Warn of a covariance in other units, which data in those same units would hide."""
    typical_std = run.model.sensors.whitener.typical_std
    std_by_type = dict(zip(run.model.channels.types, typical_std, strict=True))
    for kind, std in std_by_type.items():
        low, high, unit = _PLAUSIBLE_NOISE[kind]
        if not low < std < high:
            warn(
                f"The noise of the {kind} channels is {std:.2g} {unit}, which no "
                "recording has. Check the units of the data: MNE expects "
                f"{unit}, and the amplitudes of the sources are off by the same factor."
            )
            return


def _warn_of_few_samples(run: Run, dim_to_sample_ratio: float) -> None:
    if run.model.noise_cov_given:
        subject = "noise_cov comes from"
        remedy = 'Estimate it on more of the recording, or with method="shrunk".'
    else:
        subject = "The trials show the noise in"
        remedy = (
            "Pass more or longer epochs, or a noise_cov from more of the recording."
        )
    warn(
        f"{subject} too few independent samples: about {1 / dim_to_sample_ratio:.2g} for "
        "each dimension, where five or more are needed. Sources may be misplaced, missed "
        f"or false. {remedy}"
    )


def _warn_of_mismatch(run: Run, condition: Condition, item: NoiseDiagnostics) -> None:
    """Name the likeliest cause. The troubleshooting page has the others."""
    ratio = item.mismatch
    if not 1e-9 < ratio < 1e9:
        cause = "the data and noise_cov are in different units; MNE expects volts and teslas"
    elif not run.model.stated_noise.dim_to_sample_ratio:  # it is diagonal
        cause = "noise_cov is ad hoc, or else nave is not the number of trials"
    elif ratio < 1 and condition.nave == 1:
        cause = (
            "nave is 1, as for an EvokedArray unless told, and should count the trials; "
            "or, if this is a single trial, it is quieter than the others"
        )
    elif ratio < 1:
        cause = (
            "nave is too low, as for a grand average, or the data were filtered further"
        )
    elif 0.5 < ratio / condition.nave < 2:
        cause = (
            "noise_cov describes the average, where it should describe single trials"
        )
    elif run.model.sensors.lacks_background:
        cause = "noise_cov comes from an empty room, which lacks the brain's background"
    else:
        cause = "the data lack baseline correction, or the response reaches into the baseline"
    place = "baseline" if "baseline" in item.noise_source else "noise"
    warn(
        f"The {place} of condition {condition.name[:40]!r} has {ratio:.3g} times the noise "
        f"power that noise_cov and nave predict. Most likely {cause}. Unless baseline is "
        "None, automatic choices use the measured level."
    )


def check_fit(run: Run) -> None:
    """Warn of a detected response that neither noise nor any cortical activity explains."""
    windows = [run.data[:, condition.columns] for condition in run.conditions]
    # Spikes share one test, of their scaled sum, which has the noise of one spike.
    if len(run.diagnostics) < len(windows):
        windows = [np.sum(windows, axis=0) / np.sqrt(len(windows))]
    for k, (data, noise) in enumerate(zip(windows, run.noise.conditions, strict=True)):
        if not run.diagnostics[k].detection.found:
            continue
        condition = run.conditions[k]
        error, evidence = _misfit(run, data, noise)
        if evidence > calibration.MISFIT_EVIDENCE:
            warn(
                f"The forward model cannot explain condition {condition.name[:40]!r}: about "
                f"{min(error, 1):.0%} of its field is neither noise nor from any source. The "
                "forward may cover only a part of the active brain. Other causes are bad or "
                "misnamed channels, an EEG reference that differs between channels, and a "
                "spatial filter that make_model was not given as mixing."
            )
            return


def _misfit(run: Run, data: Array, noise: ConditionNoise) -> tuple[float, float]:
    """Return a response's relative misfit, and the log likelihood ratio that it is too large.

    The response's topography is modelled as noise, plus independent sources everywhere,
    plus an error that is independent between the sensors. The last two are fitted by
    maximum likelihood, along the eigenvectors of GGᵀ, where the noise is taken as diagonal.
    """
    sensors = run.model.sensors
    eigenvalues, to_eigenvectors = sensors.unwhitened_spectrum
    # The topography is the data, rank × samples, along their main time course.
    filtered = sensors.gain_subset.signal_filter @ data
    course = np.linalg.eigh(filtered @ filtered.T)[1][:, -1] @ filtered
    course /= np.linalg.norm(course) or 1
    energies = (to_eigenvectors @ (data @ course)) ** 2

    # The variance of the noise along that time course, and no less than in one sample.
    lags = noise.autocovariance[: len(course)]
    overlaps = np.correlate(course, course, "full")[len(course) - 1 :][: len(lags)]
    level = max(2 * overlaps @ lags - lags[0], noise.variance)
    level *= max((noise.power or 0) / noise.variance, 1)
    spatial = np.sum(run.noise.equivalent_gain(to_eigenvectors.T) ** 2, axis=0)
    noise_variances = level * spatial
    mean_energy = energies.mean()
    # One row for each source power that is tried.
    source_variances = np.outer(np.geomspace(1e-3, 10, 17) * mean_energy, eigenvalues)

    errors = calibration.MAX_MODEL_ERROR * np.geomspace(1, 5, 9)
    log_likelihoods = []
    for error in errors:
        variances = noise_variances + source_variances + error**2 * mean_energy
        costs = np.sum(energies / variances + np.log(variances), axis=1)
        log_likelihoods.append(-costs.min() / 2)
    best = int(np.argmax(log_likelihoods))
    return float(errors[best]), float(log_likelihoods[best] - log_likelihoods[0])


def any_detected(problem: Problem) -> bool:
    """Whether any condition stands out from the noise."""
    return any(item.detection.found for item in problem.diagnostics)


def warn_if_background(problem: Problem) -> None:
    """Warn if the inputs cannot tell a detected response from background activity."""
    if any(
        item.detection.found
        and item.unmeasured_background
        and run.model.sensors.lacks_background
        for run in problem.runs
        for item in run.diagnostics
    ):
        warn(
            "The sources may be mere background activity: noise_cov describes none, as a "
            "diagonal or empty-room covariance does not, and there is no baseline to measure "
            "it on. Pass Epochs, a baseline, or a full covariance of this recording."
        )


def warn_empty(
    problem: Problem,
    regularization: object,
    remedy: str = "a numeric alpha, such as 50",
) -> None:
    """Say why no source was found, unless preparation has said so already."""
    if not problem.data.any():
        return
    if isinstance(regularization, float):
        warn(f"The estimate is empty: alpha={regularization:g} is too large.")
        return
    if problem.conditions[0].rhythm:
        warn(EMPTY_RHYTHM)
        return
    times = problem.conditions[0].times
    noise_source = problem.diagnostics[0].noise_source
    advice = "The window (tmin, tmax) may miss the response"
    model = problem.runs[0].model
    if model.noise_cov_given and "baseline" in noise_source:
        advice += ", or the response reach into the baseline (then pass baseline=None)"
    elif model.noise_cov_given and model.sensors.lacks_background:
        advice += ", or noise_cov lack the brain's background"
    warn(
        "The estimate is empty: nothing in the data stands out from the noise, from "
        f"{times[0]:.3g} to {times[-1]:.3g} s and with the noise taken from {noise_source}. "
        f"{advice}. To see the strongest sources all the same, pass {remedy}, and a numeric "
        f"threshold for labels.{rhythm_hint(problem)}"
    )


def rhythm_hint(problem: Problem) -> str:
    """Return a further sentence for an empty estimate of Epochs."""
    if problem.diagnostics[0].noise_source != Trials.name:
        return ""
    return (
        " A rhythm cancels in the average, or drowns in the other frequencies: localise it "
        "with band_power or steady_state."
    )


def warn_diluted(problem: Problem) -> None:
    """Say where the response is, when the whole window has as much noise as response."""
    item, condition = min(
        zip(problem.diagnostics, problem.conditions, strict=False),
        key=lambda pair: pair[0].detection,
    )
    start, stop = condition.times[[item.detection.start, item.detection.stop - 1]]
    warn(
        f"Condition {condition.name[:40]!r} stands out most from {start:.3g} to {stop:.3g} s, but "
        "over the whole window noise is as strong, and may displace the sources or add "
        "false ones. Put tmin and tmax around that time, or use a full covariance."
    )
