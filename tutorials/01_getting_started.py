"""
Getting started
===============

Four responses of MNE's sample recording go in: tones in each ear, and checkerboards in
each visual field. One source estimate and one cortical region for each come out.
"""

# %%
# The inputs are those of any MNE inverse. The baseline matters, because the noise is
# measured on the samples before time zero.
import matplotlib.pyplot as plt
import mne

import mne_mixednorm as mxn

mne.set_log_level("warning")
root = mne.datasets.sample.data_path()
folder, subjects_dir = root / "MEG" / "sample", root / "subjects"
evokeds = mne.read_evokeds(folder / "sample_audvis-ave.fif", baseline=(None, 0))
forward = mne.read_forward_solution(folder / "sample_audvis-meg-eeg-oct-6-fwd.fif")
noise_cov = mne.read_cov(folder / "sample_audvis-cov.fif")

# %%
# The l212 prior solves the conditions together, and makes them compete for each source.
# The penalty is chosen so that the residual is as large as the noise.
solution = mxn.localize_l212(evokeds, forward, noise_cov, tmin=0.07, tmax=0.12)
solution

# %%
# Each source goes to its strongest condition. The visual responses lie in the occipital
# lobe opposite to the stimulus, and the auditory ones around the temporal lobes.
src = forward["src"]
labels = mxn.label_conditions(solution, src, largest_component=True)
mxn.viz.plot_labels(labels, src, subjects_dir).show()

# %%
# A solution is a list of plain MNE source estimates, also indexed by name.
stc = solution["Right visual"]
mxn.viz.plot_estimate(stc, src, subjects_dir).show()

# %%
# So MNE's own tools apply. Here is the mean current in each condition's own region.
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, label in labels.items():
    course = solution[name].in_label(label).data.mean(axis=0)
    ax.plot(1e3 * solution[name].times, 1e9 * course, label=name)
ax.set(xlabel="Time (ms)", ylabel="Mean current (nA·m)")
ax.legend()

# %%
# One call puts the regions, the time courses, the fit and the certificate in a report:
#
# .. code-block:: python
#
#     report = mxn.viz.add_to_report(mne.Report(), solution, src, subjects_dir)
#     report.save("sources.html")
