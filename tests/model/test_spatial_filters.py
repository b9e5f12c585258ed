"""The gain goes through what the data went through, checked against MNE's own filters."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from recordings import SOURCES, assert_same, finds, normal_gain, record, run

import mne_mixednorm as mxn
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.model.model import Model, whiten_model


@pytest.fixture(scope="module")
def maxwell():
    """A Neuromag head, the matrix that maxwell_filter applies, and the header that it leaves."""
    head = mxn.datasets.template_head(meg="neuromag", spacing="ico2")
    identity = mne.io.RawArray(np.eye(306), head.info)
    filtered = mne.preprocessing.maxwell_filter(
        identity, origin=(0, 0.01, 0.04), verbose="error"
    )
    return head.forward, filtered.get_data(), filtered.info


def modelled_gain(forward, info):
    """Return the unwhitened field of each source, as the methods take it."""
    cov = mne.make_ad_hoc_cov(info)
    lead_field = whiten_model(
        Model(forward, _keep_medial_wall=True), {"a": info}, cov, Priors(0)
    ).sources.lead_field
    return lead_field.transformed(np.eye(info["nchan"]))[:, 0].T


@pytest.mark.parametrize(
    ("kind", "in_forward", "error"),
    [("meg", "meg", 1e-4), ("grad", "meg", 1e-4), ("grad", "grad", 0.03)],
)
def test_the_maxwell_filter_is_read_from_the_header(maxwell, kind, in_forward, error):
    forward, matrix, info = maxwell
    picks = mne.pick_types(info, meg=True if kind == "meg" else kind)
    plain = normal_gain(forward)
    expected = (matrix @ plain)[picks]
    info = mne.pick_info(info, picks)
    if in_forward == "grad":
        forward = mne.pick_channels_forward(forward, info.ch_names)
    size = np.linalg.norm(expected)
    assert np.linalg.norm(plain[picks] - expected) > 0.08 * size
    assert np.linalg.norm(modelled_gain(forward, info) - expected) < error * size


def test_components_in_rising_order_are_read_too(maxwell):
    forward, matrix, info = maxwell
    info = info.copy()
    fresh = mxn.datasets.template_head(meg="neuromag", spacing="ico2").info
    kept = mne.preprocessing.compute_maxwell_basis(
        fresh, (0, 0.01, 0.04), verbose="error"
    )[2]
    info["proc_history"][0]["max_info"]["sss_info"]["components"] = np.isin(
        np.arange(95), kept
    )
    expected = matrix @ normal_gain(forward)
    assert_allclose(modelled_gain(forward, info), expected, atol=1e-4 * expected.max())


def test_mixing_equals_a_filtered_forward(method, meeg, rng):
    is_meg = np.array(meeg.info.get_channel_types()) == "grad"
    mixing = np.eye(len(is_meg)) + 0.1 * np.outer(is_meg, is_meg) * rng.normal(
        size=(83, 83)
    )
    filtered = meeg.forward.copy()
    filtered["sol"]["data"] = mixing @ filtered["sol"]["data"]
    evokeds, noise_cov = record(
        meeg.info, mixing @ normal_gain(meeg.forward)[:, SOURCES]
    )
    model = mxn.make_model(meeg.info, meeg.forward, noise_cov, mixing=mixing)
    options = {"depth": None} if method in ("l2", "l212") else {}
    ours = run(method, evokeds, model, None, **options)
    theirs = run(method, evokeds, filtered, noise_cov, **options)
    assert_same(ours, theirs)
    assert_allclose(
        ours.residuals[0].data[is_meg], theirs.residuals[0].data[is_meg], atol=1e-13
    )


@pytest.mark.filterwarnings("ignore:The data has not been high-pass", "ignore:FastICA")
def test_an_ica_is_applied_to_the_gain_whatever_the_reference(eeg, rng):
    gain = normal_gain(eeg.forward)
    referred = gain - gain[:1]
    evokeds, _ = record(eeg.info, referred[:, SOURCES], strength=300)
    artefacts = referred[:, [41, 100]] / referred.std() @ rng.laplace(size=(2, 2000))
    raw = mne.io.RawArray(
        1e-6 * (9 * artefacts + 2 * rng.normal(size=(32, 2000))), evokeds[0].info
    )
    ica = (
        mne.preprocessing.ICA(2, rng=0)
        if mne.__version__ >= "1.13"
        else mne.preprocessing.ICA(2, random_state=0)
    )
    ica.fit(raw, verbose="error").exclude = [0, 1]
    cleaned = ica.apply(evokeds[0].copy(), verbose="error")
    cleaned.data -= ica.apply(
        mne.EvokedArray(0 * cleaned.data, raw.info), verbose="error"
    ).data
    noise_cov = mne.compute_raw_covariance(ica.apply(raw.copy()), verbose="error")
    model = mxn.make_model(raw.info, eeg.forward, noise_cov, mixing=ica)
    solution = run("l21", cleaned, model, None, loose=0)
    assert finds(solution, eeg.forward, SOURCES[:1], within=0)
    assert len(solution[0].data) == 1


def test_a_bad_mixing_is_refused(eeg):
    with pytest.raises(ValueError, match="square matrix over the 32 channels"):
        mxn.make_model(eeg.info, eeg.forward, mixing=np.eye(5))
    with pytest.raises(ValueError, match="has not been fitted"):
        mxn.make_model(eeg.info, eeg.forward, mixing=mne.preprocessing.ICA())
    fewer = mne.pick_channels_forward(eeg.forward, eeg.info.ch_names[1:])
    with pytest.raises(ValueError, match="draws on channels that forward lacks"):
        mxn.make_model(eeg.info, fewer, mixing=np.ones((32, 32)))
