"""Sphinx configuration. The build needs no network, so it has no intersphinx."""

import warnings

import mne
import pyvista

import mne_mixednorm

project = "mne-mixednorm"
copyright = "2026, the mne-mixednorm developers"
version = release = mne_mixednorm.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 7}
html_sidebars = {
    name: [] for name in ("index", "choosing", "data", "results", "contributing")
}

pyvista.OFF_SCREEN = pyvista.BUILDING_GALLERY = True
warnings.filterwarnings("error", category=RuntimeWarning)
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("matplotlib", "pyvista"),
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": ("_repr_html_",),
}
# Without the sample data, its two tutorials are shown but not run.
if not (mne.datasets.sample.data_path(download=False) / "MEG" / "sample").is_dir():
    sphinx_gallery_conf["filename_pattern"] = r"0[^13]_\w+\.py"
