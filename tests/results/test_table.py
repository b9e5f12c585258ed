import io
import shutil

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings import SOURCES, normal_gain, record, run

import mne_mixednorm as mxn
from mne_mixednorm import region_table
from mne_mixednorm.model.source_space import source_areas

PEAK = ["mni_peak_x", "mni_peak_y", "mni_peak_z"]
SHIFT = np.array([4.0, -6.0, 9.0])  # from the MRI to MNI space, in mm


@pytest.fixture(scope="module")
def subjects_dir(meeg, tmp_path_factory):
    """The template away from MNI space, with atlases of a front and a back."""
    folder = tmp_path_factory.mktemp("subjects") / "fsaverage5"
    for part in ("surf", "mri"):
        shutil.copytree(meeg.subjects_dir / "fsaverage5" / part, folder / part)
    talairach = folder / "mri/transforms/talairach.xfm"
    rows = "\n".join(" ".join(map(str, row)) for row in np.c_[np.eye(3), SHIFT])
    talairach.write_text(f"MNI Transform File\nLinear_Transform =\n{rows};\n")
    (folder / "label").mkdir()
    for hemi in ("lh", "rh"):
        front = mne.read_surface(folder / f"surf/{hemi}.white")[0][:, 1] > 0
        nibabel.freesurfer.write_annot(
            folder / f"label/{hemi}.aparc.annot",
            front.astype(int),
            np.array([[1, 2, 3, 0], [4, 5, 6, 0]]),
            ["back", "front"],
        )
    mri = nibabel.load(folder / "mri/T1.mgz")
    numbers = np.full(mri.shape, 17, np.int32)
    numbers[:64] = 53  # the first axis runs from right to left
    numbers[87:90] = 2  # white matter, in which the source at x = -48 mm lies
    nibabel.save(nibabel.MGHImage(numbers, mri.affine), folder / "mri/aparc+aseg.mgz")
    return folder.parent


@pytest.fixture(scope="module")
def volume(meeg, subjects_dir):
    """An l21 solution with one voxel, its source space, and the voxel's place in mm."""
    info = mne.pick_info(meeg.info, mne.pick_types(meeg.info, meg=True))
    src = mne.setup_volume_source_space(
        "fsaverage5",
        16.0,
        sphere=(0, -0.02, 0.01, 0.07),
        subjects_dir=subjects_dir,
        add_interpolator=False,
    )
    sphere = mne.make_sphere_model((0, 0.01, 0.04), None)
    forward = mne.make_forward_solution(info, "fsaverage", src, sphere)
    place = np.array([-48.0, -16.0, 32.0])
    source = np.linalg.norm(
        1e3 * src[0]["rr"][src[0]["vertno"]] - place, axis=1
    ).argmin()
    evokeds, noise_cov = record(info, forward["sol"]["data"][:, [3 * source + 1] * 2])
    solution = run("l21", evokeds[0], forward, noise_cov, alpha=90)
    return solution, forward["src"], place


def test_a_cortex_has_a_row_for_each_connected_region(fine, subjects_dir):
    src = fine.forward["src"]
    places = (-0.04, 0.03, 0.03), (0.04, -0.06, 0.04)
    left, right = (
        mxn.simulation.grow_patch(fine.forward, at, n_sources=12) for at in places
    )
    data = 1e-9 * np.repeat([[0.0, 1.0, 0.0], [0.0, 0.0, -1.5]], 12, axis=0)
    data[3] *= 1.2
    stc = mne.SourceEstimate(data, [left.vertices, right.vertices], 0.1, 0.01)
    solution = mxn.Solution(
        [stc, 0 * stc],
        names=["a", "silent"],
        _all_vertices=[part["vertno"] for part in src],
        _visibility=None,
        _to_mri=np.linalg.inv(fine.forward["mri_head_t"]["trans"]),
    )
    table = region_table(solution, src, subjects_dir=subjects_dir)
    assert table[
        ["condition", "hemisphere", "atlas_name", "n_sources"]
    ].values.tolist() == [
        ["a", "rh", "back", 12],
        ["a", "lh", "front", 12],
    ]
    assert_allclose(
        table[["peak_time_s", "moment_nAm", "score"]],
        [[0.12, 18, 1], [0.11, 12.2, 0.8]],
    )
    in_mni = [
        mne.vertex_to_mni(vertices, side, "fsaverage5", subjects_dir)
        for side, vertices in enumerate([left.vertices[3], right.vertices])
    ]
    assert_allclose(table.loc[1, PEAK].astype(float), in_mni[0], atol=0.01)
    assert_allclose(
        table.filter(like="centre").loc[0], in_mni[1].mean(axis=0), atol=0.01
    )
    assert table["area_mm2"].between(12 * 15, 12 * 45).all()
    # Estimates alone know no coregistration, but the surfaces are on disk.
    plain = region_table({"a": stc}, src, subjects_dir=subjects_dir)
    pd.testing.assert_frame_equal(plain, table, atol=0.01)


def test_areas_add_up_to_the_cortex_and_hold_in_a_restricted_forward(fine):
    part = fine.forward["src"][0]
    corners = part["rr"][part["tris"]]
    whole = np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1)
    areas = source_areas(part)
    assert areas.sum() == pytest.approx(whole.sum() / 2, rel=0.01)
    patch = mxn.simulation.grow_patch(fine.forward, (-0.05, -0.02, 0.03), radius=0.03)
    inside = source_areas({**part, "vertno": patch.vertices}).sum()
    assert 1 <= inside / areas[patch.vertices].sum() < 1.5


def test_missing_files_leave_their_columns_out(clean, meeg, tmp_path):
    solution, src = run("l21", *clean), clean[1]["src"]
    table = region_table(solution, src, subjects_dir=meeg.subjects_dir)
    assert ("atlas_name" in table, "mni_peak_x" in table) == (False, True)
    assert "lh.aparc.annot is missing" in table.attrs["notes"][0]
    bare = region_table(solution, src, subjects_dir=tmp_path)
    assert not len(bare.filter(like="mni").columns)
    assert_array_equal(bare["moment_nAm"], table["moment_nAm"])
    solution.clear()
    assert list(region_table(solution, src, subjects_dir=tmp_path)) == list(bare)


def test_names_stay_text_in_a_spreadsheet(clean, meeg):
    evokeds, *models = clean
    solution = run("l21", {"=1+1": evokeds[0], "-6 <b>dB": evokeds[1]}, *models)
    table = region_table(solution, models[0]["src"], subjects_dir=meeg.subjects_dir)
    assert set(table["condition"]) == set(solution.names)
    for written in (table, pd.concat([table]).round(1).set_index("condition")):
        again = pd.read_csv(io.StringIO(written.to_csv()))
        assert set(again["condition"]) == {"'=1+1", "'-6 <b>dB"}
        assert_allclose(again["mni_peak_x"], table["mni_peak_x"], atol=0.1)


def test_a_volumes_table(volume, subjects_dir):
    solution, src, place = volume
    for estimates in (solution, {"a": solution[0]}):
        (row,) = region_table(estimates, src, subjects_dir=subjects_dir).itertuples()
        assert (row.atlas_name, row.volume_mm3) == (
            "Left-Hippocampus",
            pytest.approx(16**3),
        )
        assert_allclose([getattr(row, name) for name in PEAK], place + SHIFT, atol=0.01)


def test_one_source_is_one_voxel_of_a_nifti_file(volume, tmp_path):
    solution, src, place = volume
    for stc in (solution.expand()[0], solution.scores[0]):
        stc.save_as_volume(tmp_path / "a.nii.gz", src, overwrite=True)
        image = nibabel.load(tmp_path / "a.nii.gz")
        (voxel,) = np.argwhere(image.get_fdata().any(axis=3))
        assert_allclose(
            nibabel.affines.apply_affine(image.affine, voxel), place, atol=0.01
        )


def test_one_source_is_one_voxel_on_each_slice(volume, subjects_dir):
    solution, src, _ = volume
    ax = mxn.viz.plot_estimate(solution[0], src, subjects_dir)
    captions = [text.get_text() for text in ax.texts[::3]]
    assert captions == ["x = -48 mm (MRI)", "y = -16 mm (MRI)", "z = 32 mm (MRI)"]
    colored = [np.ptp(image.get_array(), axis=2) > 0.1 for image in ax.images]
    assert_allclose([pixels.sum() for pixels in colored], 16**2, rtol=0.13)
    assert np.argwhere(colored[2])[:, 1].max() < colored[2].shape[1] / 2  # on the left
    assert len(np.unique(ax.images[0].get_array())) > 50  # the MRI
    assert "nA·m" in ax.child_axes[0].get_xlabel()
    with pytest.raises(ValueError, match="zoom are for a cortex"):
        mxn.viz.plot_estimate(solution[0], src, zoom=True, target=plt.subplots()[1])


def test_a_report_takes_a_volume(volume, subjects_dir):
    report = mxn.viz.add_to_report(mne.Report(), *volume[:2], subjects_dir)
    (page,) = report.get_contents()[2]
    assert "Regions" in page
    assert "<td>Left-Hippocampus</td>" in page


def test_a_condition_that_is_not_detected_needs_a_threshold(clean):
    solution, src = run("l212", *clean), clean[1]["src"]
    solution.detected = {"a": True, "b": False}
    table = region_table(solution, src)
    assert set(table["condition"]) == {"a"}
    assert "no row for ['b']" in table.attrs["notes"][-1]
    assert set(region_table(solution, src, threshold=0.6)["condition"]) == {"a", "b"}


@pytest.mark.parametrize("name", ["l21", "l2", "gamma_map"])
def test_a_shared_source_is_listed_for_each_condition(name, meeg):
    fields = normal_gain(meeg.forward)[:, [SOURCES[0]] * 2]
    evokeds, noise_cov = record(meeg.info, fields)
    solution, src = run(name, evokeds, meeg.forward, noise_cov), meeg.forward["src"]
    labels = {label.name: label for label in mxn.label_regions(solution, src)}
    assert SOURCES[0] in np.intersect1d(labels["a 1"].vertices, labels["b 1"].vertices)
    table = region_table(solution, src)
    assert table["n_sources"].tolist() == [len(label) for label in labels.values()]


def test_a_map_of_scores_has_no_moment(clean):
    scores = run("l21", *clean).scores
    table = region_table({"mean": (scores[0] + scores[1]) / 2}, clean[1]["src"])
    assert len(table)
    assert table["moment_nAm"].isna().all()


def test_the_template_takes_its_names_from_fsaverage(
    clean, meeg, tmp_path, monkeypatch
):
    solution, src = run("l21", *clean), clean[1]["src"]
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setenv("SUBJECTS_DIR", str(tmp_path))
    notes = region_table(solution, src, subjects_dir=meeg.subjects_dir).attrs["notes"]
    assert "fetch_fsaverage" in notes[0]
    folder = tmp_path / "MNE-fsaverage-data/fsaverage/label"
    folder.mkdir(parents=True)
    for hemi in ("lh", "rh"):
        colors = np.array([[1, 2, 3, 0], [4, 5, 6, 0]])
        numbers = (np.arange(163842) == SOURCES[0]).astype(int)
        nibabel.freesurfer.write_annot(
            folder / f"{hemi}.aparc.annot", numbers, colors, ["rest", "hand"]
        )
    table = region_table(solution, src, subjects_dir=meeg.subjects_dir)
    assert table.groupby("condition")["atlas_name"].first().tolist() == ["hand", "rest"]


def test_other_atlases_are_read_in_place_and_not_given_freesurfers_names(
    volume, subjects_dir
):
    solution, src, _ = volume
    folder = subjects_dir / "fsaverage5"
    affine = nibabel.load(folder / "mri/T1.mgz").affine

    def name(parc):
        return region_table(solution, src, subjects_dir=subjects_dir, parc=parc)[
            "atlas_name"
        ][0]

    # Voxels of 4 mm in another order of axes, of which one holds the source.
    numbers = np.zeros((9, 9, 9), np.int32)
    numbers[1, 2, 3] = 2
    grid = nibabel.affines.from_matvec(4 * np.eye(3), [-52, -24, 20])
    nibabel.save(nibabel.MGHImage(numbers, grid), folder / "mri/nuclei.mgz")
    assert name("nuclei") == "2"
    image = nibabel.MGHImage(np.full((128,) * 3, 1001, np.int32), affine)
    nibabel.save(image, folder / "mri/networks+aseg.mgz")
    assert name("networks") == "1001"
    shutil.copy(folder / "label/lh.aparc.annot", folder / "label/lh.networks.annot")
    assert name("networks") == "ctx-lh-front"


def test_a_mixed_space_joins_its_parts_and_names_what_it_can(volume, subjects_dir):
    cortex = mne.setup_source_space(
        "fsaverage5", "ico2", subjects_dir=subjects_dir, add_dist=False
    )
    grid = mne.setup_volume_source_space(
        "fsaverage5",
        16.0,
        sphere=(0, -0.02, 0.01, 0.07),
        subjects_dir=subjects_dir,
        add_interpolator=False,
    )
    src = cortex + grid
    positions = np.vstack([space["rr"][space["vertno"]] for space in src])
    near = np.linalg.norm(positions - volume[2] / 1e3, axis=1) < 0.018
    stc = mne.MixedSourceEstimate(
        1e-9 * near[:, None], [space["vertno"] for space in src], 0, 1
    )
    shutil.copy(
        subjects_dir / "fsaverage5/mri/aparc+aseg.mgz",
        subjects_dir / "fsaverage5/mri/aseg.mgz",
    )
    table = region_table(
        {"a": stc}, src, subjects_dir=subjects_dir, parc="aseg", threshold=0.5
    )
    (row,) = table.itertuples()
    assert (row.atlas_name, row.n_sources) == ("Left-Hippocampus", near.sum())
    assert row.volume_mm3 == pytest.approx(16**3 * near[324:].sum())
    assert row.area_mm2 > 0
    assert "no atlas names on the cortex" in table.attrs["notes"][0]


def test_stretched_voxels_have_their_volume_and_shape(subjects_dir):
    src = mne.setup_volume_source_space(
        "fsaverage5",
        10.0,
        sphere=(0, 0, 0, 0.03),
        subjects_dir=subjects_dir,
        add_interpolator=False,
    )
    src[0]["rr"] *= [1.0, 0.6, 1.4]  # as scale_mri does
    stc = mne.VolSourceEstimate(np.full((1, 1), 1e-9), [src[0]["vertno"][[40]]], 0, 1)
    assert region_table({"a": stc}, src)["volume_mm3"][0] == pytest.approx(840)
    image = mxn.to_image({"a": stc}, src, subjects_dir=subjects_dir)
    filled = nibabel.affines.apply_affine(image.affine, np.argwhere(image.get_fdata()))
    assert_allclose(np.ptp(filled, axis=0) + 2, [10, 6, 14], atol=0.01)


@pytest.mark.parametrize("kind", ["volume", "surface"])
def test_the_image_lies_on_a_t1_in_any_orientation(
    kind, volume, clean, subjects_dir, tmp_path
):
    shutil.copytree(subjects_dir / "fsaverage5/surf", tmp_path / "fsaverage5/surf")
    (tmp_path / "fsaverage5/mri").mkdir()
    turn = mne.transforms.rotation(0.3, -0.2, 1.2) @ np.diag([2.0, 2.5, 1.5, 1])
    turn[:3, 3] = 11, -40, 25
    t1 = nibabel.MGHImage(np.ones((90, 80, 150), np.uint8), turn)
    nibabel.save(t1, tmp_path / "fsaverage5/mri/T1.mgz")
    solution, src, place = volume
    if kind == "surface":
        solution, src = run("l21", *clean), clean[1]["src"]
        place = nibabel.freesurfer.read_geometry(tmp_path / "fsaverage5/surf/lh.white")[
            0
        ][SOURCES[0]]
    mxn.to_image(solution, src, subjects_dir=tmp_path, condition="a").to_filename(
        tmp_path / "a.nii"
    )
    image = nibabel.load(tmp_path / "a.nii")
    assert image.shape == t1.shape
    assert_allclose(image.affine, turn, atol=1e-4)
    voxel = nibabel.affines.apply_affine(
        np.linalg.inv(t1.header.get_vox2ras_tkr()), place
    )
    values = image.get_fdata()
    assert_array_equal(np.unravel_index(values.argmax(), values.shape), np.rint(voxel))
    assert values.max() == 1
    assert_allclose(
        np.argwhere(values > 0.9).mean(axis=0),
        voxel,
        atol=0.5 if kind == "volume" else 3,
    )


def test_a_cortical_result_on_slices(clean, meeg, tmp_path):
    solution, src = run("l21", *clean), clean[1]["src"]
    ax = mxn.viz.plot_on_mri(solution, src, meeg.subjects_dir, condition="a")
    place = mne.read_surface(meeg.subjects_dir / "fsaverage5/surf/lh.white")[0][
        SOURCES[0]
    ]
    assert ax.texts[0].get_text() == f"x = {place[0]:.0f} mm (MRI)"
    assert all(
        np.sum(np.ptp(image.get_array(), axis=2) > 0.1) > 20 for image in ax.images
    )
    for function in (mxn.to_image, mxn.viz.plot_on_mri):
        with pytest.raises(FileNotFoundError, match="pass subjects_dir"):
            function(solution, src, subjects_dir=tmp_path)


def test_the_number_of_a_region_stands_apart_from_that_of_its_condition(meeg):
    stc = mne.SourceEstimate(np.full((2, 1), 1e-9), [[5], [5]], 0, 1)
    estimates = dict.fromkeys(["component 1", "7", "S1"], stc)
    labels = mxn.label_regions(estimates, meeg.forward["src"])
    stems = "component 1, region", "7, region", "S1"
    assert [label.name for label in labels] == [
        f"{stem} {number}" for stem in stems for number in (1, 2)
    ]


def test_no_threshold_is_advised_for_an_empty_estimate(meeg):
    stc = mne.SourceEstimate(np.zeros((1, 1)), [[5], []], 0, 1)
    notes = region_table({"increase": stc}, meeg.forward["src"]).attrs["notes"]
    assert notes[-1].endswith("no row for ['increase'], where no source was found.")


def test_the_folder_of_the_subject_is_told_from_subjects_dir(meeg):
    estimates = {"a": mne.SourceEstimate(np.full((1, 1), 1e-9), [[5], []], 0, 1)}
    src, folder = meeg.forward["src"], meeg.subjects_dir / "fsaverage5"
    table = region_table(estimates, src, subjects_dir=folder)
    assert "has no folder 'fsaverage5'" in table.attrs["notes"][0]
    with pytest.raises(FileNotFoundError, match="has no folder 'fsaverage5'"):
        mxn.viz.plot_estimate(estimates["a"], src, folder)
