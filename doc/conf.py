"""Sphinx configuration."""

from sphinx.util.docutils import SphinxDirective

import skspline
from skspline.solvers._refusals import COMBINATIONS, OPTIONS, RESULTS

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


class Refusals(SphinxDirective):
    """The refused "options", "results" or "combinations", as their declaration lists them."""

    required_arguments = 1

    def run(self):
        (kind,) = self.arguments
        if kind == "combinations":
            lines = [f"- {label}" for label, _ in COMBINATIONS.values()]
            return self.parse_text_to_nodes("\n".join(lines))
        lines = [".. list-table::", "   :header-rows: 1", ""]
        lines += [f"   * - {kind.capitalize()}", "     - Refused by"]
        for label, *_, solvers in {"options": OPTIONS, "results": RESULTS}[kind].values():
            names = ", ".join(f'``"{name}"``' for name in sorted(solvers))
            lines += [f"   * - {label}", f"     - {names}"]
        return self.parse_text_to_nodes("\n".join(lines))


def setup(app):
    app.add_directive("refusals", Refusals)
