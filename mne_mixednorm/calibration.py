"""Every constant that was fitted for accuracy, with what it was fitted on.

Modules read these as ``calibration.NAME`` when they run, so that a script can try other
values. Numerical tolerances and limits on work are not here: they change no answer.
"""

# --- Model error ----------------------------------------------------------------------
# How far a forward model is taken to be from the truth. Fitted on simulated dipoles and
# patches, MEG and EEG, inverted with a wrong conductivity and coregistration.

# Amplitude in every direction of sensor space, relative to a typical lead field.
MODEL_ERROR = 0.03
# The share of a topography's energy that smooth coding must leave unexplained.
SMOOTH_CODING_MODEL_ERROR = 0.003
# A further region of a dense map needs this share of the first region's energy.
MIN_REGION_ENERGY = 0.05

# --- TF-MxNE --------------------------------------------------------------------------

# The default l1_ratio: the best of 0.03 to 0.7 on simulated bursts, for place and time
# course. It is a released default, so it is read on import.
TF_L1_RATIO = 0.1

# The check of the fit warns if a response is misfitted by more than this relative amplitude,
# with this log likelihood ratio. Templates with wrong electrodes reach 0.15, real EEG 0.24.
MAX_MODEL_ERROR = 0.25
MISFIT_EVIDENCE = 6.0
# EEG has two references if its noise jumps this many times more across the midline than
# across other planes. One reference gave at most 1.1, in real and simulated noise; two, 33.
SPLIT_REFERENCE_RATIO = 4.0

# --- Damping of the whitener ----------------------------------------------------------
# Clean real and simulated covariances of MEG and EEG reach 0.0056 and 4. Interpolated or
# bridged channels and subsets of Maxwell-filtered sensors pass both bounds a hundredfold.

# A direction is quiet below this share of a typical channel's variance,
QUIET_VARIANCE = 0.005
# and is damped if its ratio of gain to noise is this many times the median.
OUTLYING_GAIN_RATIO = 10.0
# Noise added to interpolated channels and to all channels, in typical standard
# deviations. Fitted on dipoles after each of those faults.
INTERPOLATED_NOISE_STD = 10.0
NOISE_FLOOR_STD = 0.2

# --- Noise and detection --------------------------------------------------------------
# Fitted on the simulated and real backgrounds of the detection benchmark.

# The most degrees of freedom of a measured variance: slow noise lies along some lead
# fields more than along others, however many samples there are.
MAX_NOISE_DOF = 50.0
# Degrees of freedom of a noise_cov that no sample confirms,
UNCONFIRMED_COV_DOF = 60.0
# and of one that has no more independent samples than dimensions.
UNDERSAMPLED_COV_DOF = 15.0
# If a dipole fit leaves more than this share of a window's energy, the rest is noise.
MIN_NOISE_SHARE = 0.3
# A dipole counts as a response if it is significant at its energy over this factor.
# Without the margin the strongest noise is removed, and then stands out from the rest.
DIPOLE_ENERGY_MARGIN = 1.5
# Baseline samples above this multiple of the median power are events, not background.
EVENT_POWER_RATIO = 3.0
# Multiplies the p-value of the test for a sustained response. Fitted on averages of resting
# EEG, to add few false alarms to those of the test for a dipole.
SUSTAINED_CORRECTION = 8.0
# The parametric spatial covariance is worth at least this many samples,
MIN_SPATIAL_PRIOR_SAMPLES = 20.0
# and real background follows it with this many degrees of freedom.
BACKGROUND_DOF = 40.0

# --- Minimum norm and l212 ------------------------------------------------------------

# Fitted on simulated dipoles and patches, on whole and on restricted forwards.
# How many times the power of a typical source the rule for lambda2 allows.
MAX_SOURCE_POWER_RATIO = 5.0

# Fitted on simulated fingers and pairs of patches, MEG and EEG, with a wrong model.
# A region is cut at this share of its peak. The maps of later regions are flatter.
FIRST_REGION_LEVEL = 0.88
LATER_REGION_LEVEL = 0.92
# In metres: the sources whose fields one region explains, and how far a region reaches.
REGION_CORE_RADIUS = 0.012
REGION_MAX_RADIUS = 0.025
# The number of independent places at which a further region is tested.
N_REGION_TESTS = 200

# --- Sparse methods -------------------------------------------------------------------

# Fitted on 150 seeds of simulated dipoles.
# The bound on false sources that defines the noise level. It counts neighbours as
# independent, so the true number is far lower.
MAX_FALSE_SOURCES = 30.0
# alpha goes this share of the way from 100 to the noise level, in logarithms. What
# shrinkage leaves of strong sources adds to the noise, and would give false sources.
ALPHA_EXPONENT = 0.8
# A detected response gets at least its strongest source.
MAX_SPARSE_ALPHA = 90.0
# The variance along the noisiest lead field, over the modelled one. Fitted on silent
# conditions in 1/f background, MEG and EEG.
LEAD_FIELD_VARIANCE_RATIO = 2.0
# Gamma-MAP shrinks little, and so goes further towards the noise level than l21. Fitted
# on 88 simulations of dipoles on and off the grid.
GAMMA_MAP_ALPHA_EXPONENT = 1.125

# --- TV-L1 ----------------------------------------------------------------------------
# Fitted on simulated EEG spikes on the template head.

# Below this alpha, a fit follows the errors of any forward model.
MIN_TV_ALPHA = 0.5
# A detected response gets at least its strongest patch.
MAX_TV_ALPHA = 70.0
# λ over the λ_max of noise. It grows from the first value with this power of the number
# of independent samples, up to the second value.
TV_SAMPLE_MARGIN = 0.65
TV_MARGIN_EXPONENT = 0.28
TV_WINDOW_MARGIN = 1.3
# λ over the λ_max of the residual, and the largest alpha that this may lead to.
TV_RESIDUAL_MARGIN = 0.5
MAX_TV_MODEL_ERROR_ALPHA = 25.0

# Set by hand on spikes, patches and a diffuse response, MEG and EEG, on the cortices of
# Colin27 and of pycortex's S1 with a wrong model, and on one patient's five spikes.
# A first fit has at most this alpha, and is cut into regions at this share of its peak.
MAX_TV_CANDIDATE_ALPHA = 20.0
TV_CANDIDATE_LEVEL = 0.2
# The share of a region's energy that may come from another shape of the same sources.
TV_REGION_UNEVENNESS = 0.05
# The log Bayes factor that a region needs against diffuse activity and model error.
TV_REGION_EVIDENCE = 8.0
# Sources this many metres from all such regions have their penalty raised by this factor.
TV_REGION_REACH = 0.015
TV_FAR_WEIGHT = 3.0
# Error and diffuse activity count if they add this share to the noise along lead fields.
TV_MIN_ERROR_SHARE = 0.25
# Where they count, λ is at least this many times the λ_max of the noise.
TV_ERROR_MARGIN = 1.5

# --- Number of tensor components ------------------------------------------------------
# Fitted on simulated EEG spikes and pure background, on the template head.

# A component must be this many times the best rank-one fit of noise.
COMPONENT_MARGIN = 1.1
# Mixtures of spikes may hold signal if they have this many times the baseline's variance,
CONTAMINATION_RATIO = 1.5
# but at most this many times outside their strongest topographies.
BACKGROUND_RATIO = 1.15

# Set by hand, for foci that fire in different spikes.
# A second component in a spike must explain this share of a typical spike's energy.
MIN_SPIKE_SHARE = 0.04
# Zero amplitudes may cost this share of the weakest component's energy, beyond noise.
FOCI_MISFIT = 0.1

# --- Patches --------------------------------------------------------------------------
# Fitted on disks, strips and sets of patches on the cortices of Colin27 and of MNE's
# sample subject, MEG and EEG, with errors in the coregistration, the skull and each sensor.

# The prior mean of each sensor's error, relative to the field. The data update it.
# It also bounds the SNR of a component, and the correction from the noise covariance.
SENSOR_ERROR = 0.035
# That of an electrode over that of a coil, whose place is known better.
ELECTRODE_ERROR_RATIO = 1.6
# Divides the log likelihood that the noise covariance gives the coregistration. It covers
# the errors on those cortices, and how much real magnetometers and gradiometers disagree.
BACKGROUND_TEMPERATURE = 5.0
# The deviation of currents off the normals: in fine candidates, and in coarse ones.
PATCH_LOOSENESS_LEVELS = (0.01, 0.08, 0.5)
PATCH_SEARCH_LOOSENESS = 0.3
# What a fine candidate of one source adds to that. It falls with the root of their number.
PATCH_UNEVENNESS = 0.3
# Local error in a patch's field: stray currents around it, relative to that field, and a
# displacement of its currents, relative to that of an ordinary coregistration.
PATCH_LOCAL_ERRORS = (0.2, 0.45)
# The probability of each looseness, and the divisor of log Bayes factors, on the person's
# cortex and on another. The latter were fitted on the same data, inverted on the template.
PATCH_LEVELS_BY_HEAD_TYPE = ((0.9, 0.1, 0.0), (0.0, 0.1, 0.9))
PATCH_TEMPERATURES = (1.2, 2.5)
PATCH_TYPICAL_RADIUS = 0.007  # metres: the most probable of the default radii
# The coregistration error of a template, over that of the person's MRI.
TEMPLATE_COREGISTRATION_FACTOR = 3.0
# Log Bayes factors for the first patch of a condition with no detected response, and for
# further patches. Gaussian noise passes 4 at most once in fifty. Beside a response, the
# background of MNE's sample recording reaches 5.
FIRST_PATCH_EVIDENCE = 4.0
MIN_PATCH_EVIDENCE = 5.5
# A patch's region is cut at this share of its largest probability.
PATCH_REGION_LEVEL = 0.35
PATCH_OVAL_STRETCH = 1.45  # an oval is this much longer than its disk, and narrower
PATCH_DISK_PRIOR = 0.6  # the probability that a patch is a disk
PATCH_SIZES_ALIKE = 0.7  # the probability that an experiment's patches have one size
PATCH_LOG_RADIUS_STD = 0.3  # the spread of their log radii, if so

# --- Regions cut from an estimate (results/regions.py) ---

# Fitted on simulated fingers, on the template head with the right model.
DENSE_REGION_LEVEL = 0.6  # of the peak of a minimum-norm map

# Fitted on TV-L1 maps of one to three patches, MEG and EEG, with right and wrong models.
EXTENT_EDGE_LEVEL = 0.5  # of a patch's peak
EXTENT_MAX_CONTACT = 0.25  # of a stronger patch's border; leakage touches more of it
EXTENT_MIN_PEAK = 0.1  # of the highest peak
EXTENT_MIN_NEIGHBOUR = 0.22  # of the peak of a patch that it touches
EXTENT_MIN_MASS = 0.15  # of the largest summed strength of a patch
# Model error puts ghost sources on the folds near a patch. They reach this share of its
# strength within this distance in metres, and fall with the squared distance beyond.
GHOST_SOURCE_LEVEL = 0.8
GHOST_SOURCE_REACH = 0.016
# A map is blurred if it passes all three.
BLURRED_MIN_SUPPORT = 0.15  # share of non-zero sources
BLURRED_MIN_MEDIAN = 0.04  # their median over the peak
BLURRED_MIN_SLOPE = 0.05  # median relative difference between neighbours

# The filters of extract_time_courses. The ridge is on the Gram matrix of unit fields, and
# was fitted on pairs of patches that vary over trials, MEG and EEG, with a wrong model.
REGION_FILTER_RIDGE = 0.02
# The prior error of a region's whitened field, relative to its norm. Fitted likewise.
REGION_FIELD_ERROR = 0.4
# Regions of two conditions are one source if their whitened fields are this alike. Set by hand.
SAME_SOURCE_COSINE = 0.8

# --- Rhythms --------------------------------------------------------------------------
# Fitted on simulated beta rhythms and steady states on the Colin27 cortex, with MEG and EEG.

# The least shrinkage of the noise covariance. With less, weak changes are missed, and
# errors of the sensors misplace the sources.
RHYTHM_SHRINKAGE = 0.25
# The white noise that the broad beamformers assume, in variances of the channels.
POWER_BROAD_LOADING = 3.0
# The steps by which a significant beamformer is refined.
POWER_FILTER_STEPS = 2
# The level of the permutation test within trials, and between trials. On real EEG at rest
# the second gave up to twice as many false alarms as its level, and so is stricter.
PAIRED_POWER_SIGNIFICANCE = 0.035
POWER_SIGNIFICANCE = 0.02

# --- Groups ---------------------------------------------------------------------------
# Fitted on simulated EEG groups of twelve on four cortices, inverted on the template.
# No p-value's validity depends on them.

# The alternative at which the test is aimed: an effect's energy over the noise of one
# dimension, its prevalence, and the people's scatter along each axis in metres.
GROUP_TEST_ENERGY = 8.0
GROUP_TEST_PREVALENCE = 0.7
GROUP_TEST_SCATTER = 0.01
# The test of averages adds this power of the squared mean dipole over the places. It was
# chosen on such groups and on a real N400 of 13 people.
GROUP_SIGNED_POWER = 2.0
# The scatters that the posterior of the centre weighs, model error included.
GROUP_SCATTERS = (0.006, 0.009, 0.013)
# The error along each axis that all people's forwards share, in metres.
GROUP_SHARED_ERROR = 0.005
# The standard deviation of the logarithm of an effect's energy, between people.
GROUP_ENERGY_SPREAD = 0.65
# The probability that a person without the effect has a source elsewhere.
GROUP_STRAY_SHARE = 0.05
# Before the next test, an effect counts as noise of this many times its energy.
GROUP_REMOVAL = 3.0
# Model error leaves about this share of an effect's energy, so a weaker one is not listed.
GROUP_MIN_SHARE = 0.04
# The model's covariance is worth this many samples a dimension, beside the trials.
GROUP_PRIOR_SAMPLES = 2.0
# The brain's background over the sensors' noise, for averages with no baseline. Set by hand.
GROUP_BACKGROUND_RATIO = 10.0
