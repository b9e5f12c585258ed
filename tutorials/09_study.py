"""
A simulation study
==================

One simulation proves little. :func:`~mne_mixednorm.simulation.run_study` runs methods
over a grid of cases, and returns a tidy table.
"""

# %%
# It needs a function that makes a case, the methods, and a function that scores them.
from functools import partial

import matplotlib.pyplot as plt
import mne
import pandas as pd

import mne_mixednorm as mxn

mne.set_log_level("warning")
info, forward, _ = mxn.datasets.template_head(meg="ctf151", spacing="ico4")
src = forward["src"]


def simulate(snr, seed):
    return mxn.simulation.simulate_somatotopy(
        info, forward, snr=snr, radius=0.012, rng=seed
    )


def fit(localize, truth):
    return localize(
        truth.evokeds, forward, truth.noise_cov, tmin=0.04, tmax=0.05, loose=0
    )


def score(truth, solution):
    labels = mxn.label_conditions(solution, src)
    return {
        "Labelling error (%)": 100 * mxn.labeling_error(truth.labels, solution),
        "DLE (mm)": 1e3 * mxn.dipole_localization_error(truth.labels, labels, src),
    }


methods = {"l212": partial(fit, mxn.localize_l212), "l2": partial(fit, mxn.localize_l2)}
grid = {"snr": [1, 10, 100], "seed": range(5)}
table = pd.DataFrame(mxn.simulation.run_study(simulate, methods, score, grid))
table.head()

# %%
# A run that fails leaves its exception in the column ``failure``, and the rest go on.
_, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
mxn.viz.plot_errors(table, "Labelling error (%)", kind="line", ax=axes[0])
mxn.viz.plot_errors(table, "Labelling error (%)", kind="box", ax=axes[1])
mxn.viz.plot_errors(table, "DLE (mm)", kind="violin", ax=axes[2])

# %%
# ``n_jobs`` runs cases side by side, with the same numbers. For one method over many
# subjects, let the grid be ``{"subject": [...]}`` and the first function load a subject.
# On a Dask cluster:
#
# .. code-block:: python
#
#     with distributed.Client(address), joblib.parallel_config(backend="dask"):
#         table = mxn.simulation.run_study(simulate, methods, score, grid, n_jobs=-1)
