"""Sphinx configuration."""

import skspline

project = "skspline"
version = release = skspline.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "examples"]
default_role = "py:obj"
html_theme = "pydata_sphinx_theme"
html_title = "skspline"
html_show_copyright = False
html_theme_options = {"header_links_before_dropdown": 3}
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
}
