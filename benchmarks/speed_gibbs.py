"""The default sampler against the one-site sampler, at the auditory peak."""

import re
from functools import partial

import mne
from common import quietly, sample, save, timed

import mne_mixednorm as mxn


def main() -> None:
    subjects_dir = mne.datasets.sample.data_path(download=False) / "subjects"
    parcels = mne.read_labels_from_annot("sample", hemi="lh", subjects_dir=subjects_dir)
    lobe = [p for p in parcels if re.search("temporal|bankssts|fusiform", p.name)]
    rows = []
    for spacing in ("oct-6", "ico-5"):
        evokeds, forward, noise_cov = sample(spacing)
        peak = evokeds[1].copy().pick("grad").get_peak(tmin=0.05, tmax=0.15)[1]
        call = partial(
            quietly(mxn.localize_gibbs),
            evokeds[1],
            forward,
            noise_cov,
            tmin=peak,
            tmax=peak,
        )
        for solver, options in (("auto", {}), ("one-site", {"n_draws": 600})):
            call(solver=solver, n_draws=4)
            seconds, solution = timed(partial(call, solver=solver, **options))
            rows.append(
                {
                    "Sources": forward["nsource"],
                    "Sampler": solver,
                    "Time (s)": seconds,
                    "R-hat": solution.rhat,
                    "ESS": solution.ess,
                    "ESS a second": solution.ess / seconds,
                    "P(left temporal)": solution.label_probability(
                        sum(lobe[1:], lobe[0])
                    ),
                }
            )
    save("speed_gibbs", rows)
