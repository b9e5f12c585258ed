"""
Repeated spikes
===============

Averaging merges the generators of a spike into one map. If their strengths vary
independently from spike to spike, a tensor decomposition can take them apart first.
"""

# %%
# In the scenario of Karfoul et al., a frontal patch is one generator. A temporal patch,
# and a third that follows it by a few milliseconds, are the other.
import mne

import mne_mixednorm as mxn

mne.set_log_level("warning")
info, forward, subjects_dir = mxn.datasets.template_head(eeg=91)
src = forward["src"]
truth = mxn.simulation.simulate_propagation(info, forward)
solution = mxn.localize_cpd(truth.epochs, forward, truth.noise_cov)
solution

# %%
# The number of components was found from the data. Each has a topography, a time course
# and an amplitude in every spike.
mxn.viz.plot_components(solution)

# %%
# Each topography is then localised by TV-L1. Patches that fire together share a colour.
labels = mxn.label_conditions(solution, src)
mxn.viz.plot_labels(labels, src, subjects_dir, truth=truth.labels).show()

# %%
# The components add up to an estimate of any single spike.
spike = solution.spike_estimate(0)
mxn.viz.plot_estimate(spike, src, subjects_dir, time=0.1).show()

# %%
# The coupled strategy refines the decomposition and the maps together. Disks and smooth
# maps are simpler ways to localise the topographies.
for options in ({}, {"strategy": "coupled"}, {"coding": "disk"}, {"coding": "smooth"}):
    other = mxn.localize_cpd(truth.epochs, forward, truth.noise_cov, **options)
    regions = [mxn.active_region(stc, src) for stc in other]
    error = mxn.dipole_localization_error(truth.labels, regions, src)
    print(f"{1e3 * error:4.1f} mm with {options or 'the defaults'}")
