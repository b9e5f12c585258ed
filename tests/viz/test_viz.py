import os
import subprocess
import sys

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose, assert_array_equal
from oscillations import AFTER, BAND, BEFORE, as_epochs, background, beta, field
from recordings import SOURCES, WINDOW, run
from references import random_system

import mne_mixednorm as mxn
from mne_mixednorm import viz
from mne_mixednorm.viz.render import can_render
from mne_mixednorm.viz.style import colors, short_names

PLACES = {
    "lateral": (-0.055, -0.02, 0.03),
    "$medial$ <b>": (-0.005, -0.05, 0.04),
    "right": (0.03, -0.09, 0.0),
}


@pytest.fixture(scope="module")
def labels(fine):
    return {
        name: mxn.simulation.grow_patch(fine.forward, at, n_sources=15)
        for name, at in PLACES.items()
    }


@pytest.fixture
def opengl():
    if not can_render():
        pytest.skip("needs OpenGL")


def pixels(target):
    if hasattr(target, "screenshot"):
        return target.screenshot() / 255
    for bar in target.child_axes:
        bar.set_visible(False)
    target.figure.canvas.draw()
    return np.asarray(target.figure.canvas.buffer_rgba())[..., :3] / 255


def count_hue(image, color):
    """Count the pixels above the legend that are a shade of the colour."""
    image, rgb = image[: int(0.75 * len(image))].reshape(-1, 3), np.array(to_rgb(color))
    return np.sum(
        image @ rgb > 0.995 * np.linalg.norm(image, axis=1) * np.linalg.norm(rgb)
    )


@pytest.mark.parametrize("zoom", [False, True])
def test_labels_have_their_colours_and_face_the_camera(opengl, fine, labels, zoom):
    plotter = viz.plot_labels(labels, fine.forward["src"], fine.subjects_dir, zoom=zoom)
    meshes = [mesh for mesh in plotter.meshes if "colors" in mesh.point_data]
    image = pixels(plotter)
    for label, color in zip(labels.values(), colors(3), strict=True):
        rgb = np.round(255 * np.array(to_rgb(color)))
        painted = np.concatenate(
            [m["vertex"][(m["colors"] == rgb).all(axis=1)] for m in meshes]
        )
        assert_array_equal(np.unique(painted[painted < 2562]), label.vertices)
        assert count_hue(image, color) > 300
    plotter.close()


def test_labels_without_opengl(fine, labels):
    ax = plt.subplots(figsize=(9, 5))[1]
    assert (
        viz.plot_labels(
            labels,
            fine.forward["src"],
            fine.subjects_dir,
            truth=labels["right"],
            target=ax,
        )
        is ax
    )
    assert all(count_hue(pixels(ax), color) > 100 for color in colors(3))
    assert ax.get_legend().get_texts()[1].get_text() == r"\$medial\$ <b>"
    outlined = [
        text.get_text()
        for text, lines in zip(ax.texts, ax.collections[1::2], strict=True)
        if lines.get_segments()
    ]
    assert outlined
    assert all(caption.startswith("Right") for caption in outlined)


def test_an_estimate_spans_up_to_its_peak_and_keeps_its_sign(fine, labels):
    src = fine.forward["src"]
    stc = mne.SourceEstimate(
        np.array([[1e-9, -3e-9]]), [labels["lateral"].vertices[:1], []], 0, 1
    )
    for time, limits, color in (
        (1, (-3, 3), "#053061"),
        (None, (0, 5**0.5), "#800026"),
    ):
        ax = viz.plot_estimate(
            stc, src, fine.subjects_dir, time=time, target=plt.subplots()[1]
        )
        assert_allclose(ax.child_axes[0].get_xlim(), limits)
        assert "nA·m" in ax.child_axes[0].get_xlabel()
        assert count_hue(pixels(ax), color) > 20
    empty = mne.SourceEstimate(np.empty((0, 1)), [[], []], 0, 1)
    assert (
        count_hue(
            pixels(
                viz.plot_estimate(
                    empty, src, fine.subjects_dir, target=plt.subplots()[1]
                )
            ),
            "#800026",
        )
        == 0
    )


def test_keys_name_empty_labels_and_values_that_are_no_currents(fine):
    where = fine.forward["src"], fine.subjects_dir
    empty = mne.Label([], hemi="lh", name="none")
    ax = viz.plot_labels(empty, *where, target=plt.subplots()[1])
    assert ax.get_legend().get_texts()[0].get_text() == "none (empty)"
    probability = mne.SourceEstimate(np.array([[0.9]]), [[5], []], 0, 1)
    bar = viz.plot_estimate(probability, *where, target=plt.subplots()[1]).child_axes[0]
    assert (bar.get_xlabel(), bar.get_xlim()) == ("Value", (0, 0.9))


def test_two_estimates_in_one_plotter_keep_their_scales(opengl, fine):
    import pyvista

    plotter = pyvista.Plotter(shape=(1, 2), off_screen=True)
    for column, peak in enumerate((2, 50)):
        plotter.subplot(0, column)
        stc = mne.SourceEstimate(np.array([[peak * 1e-9]]), [[5], []], 0, 1)
        viz.plot_estimate(stc, fine.forward["src"], fine.subjects_dir, target=plotter)
    ranges = [bar.GetLookupTable().GetRange() for bar in plotter.scalar_bars.values()]
    assert_allclose(ranges, [(0, 2), (0, 50)])
    plotter.close()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_labels_on_a_brain(fine, labels):
    if not os.environ.get("DISPLAY"):
        pytest.skip("needs a display")
    pytest.importorskip("pyvistaqt")
    brain = mne.viz.Brain(
        "fsaverage5", "lh", "inflated", subjects_dir=fine.subjects_dir, size=400
    )
    try:
        assert (
            viz.plot_labels(
                labels, fine.forward["src"], fine.subjects_dir, target=brain
            )
            is brain
        )
        assert len(brain.labels["lh"]) == 2
        assert count_hue(pixels(brain) + 1e-3, colors(1)[0]) > 50
    finally:
        brain.close()


def test_curves_show_the_solutions_values(clean):
    solution = mxn.localize_l212(*clean, **WINDOW)
    ax = plt.subplots()[1]
    assert viz.plot_convergence({"_l212": solution}, ax=ax) is ax
    assert_allclose(ax.lines[0].get_xydata(), solution.history)
    assert ax.get_legend().get_texts()[0].get_text().strip() == "_l212"
    curve, chosen, _ = viz.plot_selection(solution).lines
    assert_allclose(
        curve.get_data(), [solution.selection.tried, solution.selection.scores]
    )
    assert chosen.get_xdata()[0] == solution.regularization
    path = mxn.localize_path(*clean, [50, 100, 20], loose=0, **WINDOW)
    strongest = max(
        np.sqrt(np.mean(np.hstack([stc.data for stc in path[2]]) ** 2, axis=1))
    )
    lines = viz.plot_path(path).lines
    assert (len(lines), lines[0].get_ydata()[0]) == (len(path[2][0].data), 0)
    assert max(line.get_ydata()[2] for line in lines) == pytest.approx(1e9 * strongest)


def test_screening_map():
    gain, data = random_system(0, 10, 100, n_samples=1)
    alphas = np.array([80, 40, 20])
    fits = mxn.solvers.l1_path(
        gain, data, alphas / 100 * abs(gain.T @ data).max(), screening="sphere"
    )
    shares = viz.plot_screening(fits, alphas).collections[0].get_array()
    assert_allclose(shares[-1], [fit.n_discarded[-1] for fit in fits[::-1]])
    assert_allclose(shares[0], [fit.n_discarded[1] for fit in fits[::-1]])


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_components_and_traces(clean):
    tensor, sampled = run("cpd", *clean), run("gibbs", *clean, n_chains=2)
    for p, (_, course, spikes) in enumerate(viz.plot_components(tensor)):
        assert_allclose(
            course.lines[0].get_data(), [1e3 * tensor.times, tensor.time_courses[p]]
        )
        assert_allclose(
            [bar.get_height() for bar in spikes.patches], tensor.amplitudes[p]
        )
    assert_allclose(
        [line.get_ydata() for line in viz.plot_traces(sampled, "noise_var").lines],
        sampled.traces["noise_var"],
    )


def test_errors():
    table = [
        {"method": m, "snr": snr, "DLE (mm)": k * snr + extra}
        for k, m in enumerate("ab")
        for snr in (1, 100)
        for extra in (0.0, 2.0)
    ]
    table.append({"method": "b", "snr": 1, "DLE (mm)": np.inf})
    ax = viz.plot_errors(table, "DLE (mm)", kind="line")
    assert_allclose(ax.containers[1].lines[0].get_xydata(), [[1, 2], [100, 101]])
    ax = viz.plot_errors(table, "DLE (mm)")
    assert [text.get_text() for text in ax.get_xticklabels()] == [
        "a",
        "b (1 not shown)",
    ]
    assert_allclose(
        ax.patches[1].get_path().get_extents().intervaly,
        np.percentile([1, 3, 100, 102], [25, 75]),
    )
    body = viz.plot_errors(table, "DLE (mm)", kind="violin").collections[0]
    assert_allclose(body.get_paths()[0].get_extents().intervaly, [0, 2])


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        ("l21", "Certificate"),
        ("cpd", "Components"),
        ("gibbs", "Chains"),
        ("patches", "Probabilities"),
        ("tf", "Time and frequency"),
    ],
)
def test_report(clean, meeg, name, extra, tmp_path, monkeypatch):
    monkeypatch.setattr("mne_mixednorm.viz.report._MAX_MAPS", 1)  # for speed
    evokeds, *models = clean
    evokeds = [evoked.pick("eeg") for evoked in evokeds]
    solution = run(name, {"<b>$a$": evokeds[0], "é/b": evokeds[1]}, *models)
    report = viz.add_to_report(
        mne.Report(), solution, meeg.forward["src"], meeg.subjects_dir
    )
    report.save(tmp_path / "report.html", open_browser=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    for expected in (
        "Regions",
        "<td>&lt;b&gt;$a$ 1</td>" if name == "patches" else "MNI peak",
        "Time courses",
        "Fit",
        extra,
        f"{solution.explained_variance:.1%}",
    ):
        assert expected in page
    assert "<b>$a" not in page


def test_the_report_draws_each_region_in_order_of_onset(clean, meeg, monkeypatch):
    evokeds, forward, noise_cov = clean
    evokeds[0].data += 0.7 * np.roll(
        evokeds[1].data, -10, axis=1
    )  # earlier, on the right
    solution = run(
        "patches", evokeds[0], forward, noise_cov, tmin=-0.1, baseline=(None, -0.15)
    )
    report, figures = mne.Report(), {}
    monkeypatch.setattr(
        report, "add_figure", lambda figure, name, **_: figures.update({name: figure})
    )
    monkeypatch.setattr("mne_mixednorm.viz.render.can_render", lambda: False)
    viz.add_to_report(report, solution, forward["src"], meeg.subjects_dir)
    (ax,) = figures["Time courses"].axes
    assert [text.get_text()[-4:] for text in ax.get_legend().get_texts()] == [
        "(rh)",
        "(lh)",
    ]
    patches = sorted(solution.patches["a"], key=lambda patch: -patch.centre[0])
    assert_allclose(
        [line.get_ydata() for line in ax.lines],
        [1e9 * patch.time_course for patch in patches],
    )
    assert len(figures["Regions on slices"].axes) == 2
    butterfly, measured, fitted = figures["Fit"].axes[:3]
    eeg = evokeds[0].copy().pick("eeg").crop(-0.1, 0.04).data
    assert_allclose(
        [line.get_ydata() for line in butterfly.lines[:32]],
        1e6 * (eeg - eeg.mean(axis=0)),
    )
    maps = [ax.images[0].get_array().ravel() for ax in (measured, fitted)]
    assert 0.9 < np.ma.corrcoef(*maps)[0, 1] < 1
    viz.add_to_report(report, solution, forward["src"], meeg.subjects_dir, threshold=1)
    assert len(figures["Time courses"].axes[0].lines) == 1


def test_the_demo_needs_no_opengl(tmp_path):
    code = (
        "import functools, sys, mne_mixednorm as m, mne_mixednorm.viz.render as r;"
        "r._PROBE = 'import os; os.abort()';"
        "m.datasets.template_head = functools.partial(m.datasets.template_head, spacing='ico4');"
        "from mne_mixednorm.__main__ import main; main(); assert 'pyvista' not in sys.modules"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("labelling error") == 3
    image = plt.imread(tmp_path / "somatotopy.png")[..., :3]
    assert all(count_hue(image, color) > 1000 for color in colors(3))


@pytest.mark.parametrize(
    "pattern",
    ["{}" + "x" * 60, "x" * 60 + "{}", "x" * 40 + "{}" + "y" * 40, "$" * 41 + "{}$"],
)
def test_long_names_stay_apart(fine, pattern):
    names = [pattern.format(side) for side in ("left", "right")]
    table = [{"method": name, "snr": 1, "e": e} for name in names for e in (1, np.inf)]
    empty = {name: mne.Label([], hemi="lh") for name in names}
    where = fine.forward["src"], fine.subjects_dir
    for texts in (
        viz.plot_errors(table, "e").get_xticklabels(),
        viz.plot_errors(table, "e", kind="line").get_legend().get_texts(),
        viz.plot_labels(empty, *where, target=plt.subplots()[1])
        .get_legend()
        .get_texts(),
    ):
        left, right = (text.get_text().replace("\\", "") for text in texts)
        assert ("left" in left, "right" in right, len(right) <= 40) == (True,) * 3


@given(st.lists(st.text("ab", min_size=1, max_size=4), max_size=8), st.integers(0, 30))
def test_short_names_differ_where_the_full_ones_do(seeds, gap):
    names = ["x" * 20 + ("-" * gap).join(seed) + "y" * 20 for seed in seeds]
    assert len(set(short_names(names))) == len(set(names))


@pytest.mark.parametrize("kind", ["box", "line"])
def test_dollars_in_a_table_are_text(kind):
    measure, x = "a_$1_vs_$5", "b_$1_or_$5"
    table = [{"method": "$_$", measure: k, x: f"${k % 2}_$"} for k in range(4)]
    ax = viz.plot_errors(table, measure, kind=kind, x=x)
    ax.figure.draw_without_rendering()
    assert ax.get_ylabel().replace("\\", "") == measure


def test_alignment_shows_the_forwards_sensors_and_where_info_has_them(meeg):
    info = meeg.info.copy()
    top = max(info["chs"][-32:], key=lambda channel: channel["loc"][2])
    start = 1e3 * top["loc"][:2]
    top["loc"][0] += 0.02
    above = viz.plot_alignment(info, meeg.forward, meeg.subjects_dir)[2]
    _, lines, sensors = above.collections
    assert_allclose(lines.get_segments(), [[start, start + np.r_[20, 0]]], atol=1e-3)
    first = mne.transforms.apply_trans(info["dev_head_t"], info["chs"][0]["loc"][:3])
    assert len(sensors.get_offsets()) == info["nchan"]
    assert_allclose(sensors.get_offsets()[0], 1e3 * first[:2], atol=1e-3)


@pytest.mark.parametrize(("peak", "shown"), [(0.6, True), (1e-7, False)])
def test_probabilities_share_one_scale(fine, peak, shown):
    stc = mne.SourceEstimate(np.array([[peak]]), [[5], []], 0, 1)
    stc.quantity = "Probability"
    where = fine.forward["src"], fine.subjects_dir
    ax = viz.plot_estimate(stc, *where, target=plt.subplots()[1])
    (bar,) = ax.child_axes
    assert (bar.get_xlabel(), bar.get_xlim()) == ("Probability", (0, 1))
    assert (np.ptp(pixels(ax), axis=2).max() > 0.3) == shown


def test_a_solution_is_drawn_as_its_labels(clean, meeg):
    solution, src = run("l2", *clean), meeg.forward["src"]
    ours, expected = (
        pixels(viz.plot_labels(item, src, meeg.subjects_dir, target=plt.subplots()[1]))
        for item in (solution, mxn.label_conditions(solution, src))
    )
    assert_array_equal(ours, expected)


def test_the_report_of_a_rhythm_has_no_time_axis(meeg, monkeypatch):
    rng = np.random.default_rng(0)
    data = background(meeg, rng) + field(meeg, SOURCES[0]) * beta(rng) * AFTER
    power = mxn.band_power(as_epochs(meeg, data).pick("eeg"), *BAND, **BEFORE)
    solution = mxn.localize_patches(power, meeg.forward)
    assert solution.detected == {"increase": True, "decrease": False}
    report, parts = mne.Report(), {}
    for method in ("add_figure", "add_html"):
        monkeypatch.setattr(
            report, method, lambda part, name, **_: parts.update({name: part})
        )
    monkeypatch.setattr("mne_mixednorm.viz.render.can_render", lambda: False)
    viz.add_to_report(report, solution, meeg.forward["src"], meeg.subjects_dir)
    assert "Time courses" not in parts
    assert "Peak (s)" not in parts["Table of regions"]
    titles = [ax.get_title() for ax in parts["Fit"].axes if ax.images]
    assert titles == ["increase: eeg\nResidual", "Measured", "Fitted"]
