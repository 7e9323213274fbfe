"""The manual as a site. Its pages are plain Markdown, and link to files as they lie in a clone."""

import shutil
from importlib import metadata
from pathlib import Path

from sphinx.application import Sphinx

HERE = Path(__file__).parent

project = "pofd_jax"
author = copyright = "the pofd_jax developers"
release = metadata.version("pofd_jax")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their outputs, and the tests run them
nb_output_stderr = "remove"

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["tables.css"]
html_title = project
copybutton_exclude = ".gp, .go"


def _link_to_the_copies(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../notebooks/", "](notebooks/").replace("](../docs/", "](../")


def _keep_colons_plain(
    app: Sphinx, what: str, name: str, found: object, options: object, lines: list[str]
) -> None:
    """Napoleon would take whatever comes before a property's first colon for its type."""
    if what in ("property", "attribute") and lines:
        lines[0] = lines[0].replace(": ", " – ")


def setup(app: Sphinx) -> None:
    """Sphinx reads only this folder, so the notebooks are copied into it."""
    shutil.rmtree(HERE / "notebooks", ignore_errors=True)
    shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks")
    app.connect("source-read", _link_to_the_copies)
    app.connect("autodoc-process-docstring", _keep_colons_plain, priority=400)
