"""The manual as a site: `sphinx-build docs site`. Neither building it nor reading it needs a network."""

import contextlib
import io

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import risbf_torch
from risbf_torch.cli import main

project = "risbf_torch"
author = "The risbf_torch developers"
copyright = f"2026, {author}"
release = risbf_torch.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]

# Formulas and links to headings are written as a repository's viewer shows them.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings put code in single backticks
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # which would repeat a description for each of the names that share it
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"risbf_torch {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
copybutton_exclude = ".linenos, .gp, .go"


class CommandHelp(SphinxDirective):
    """Shows what `risbf COMMAND --help` prints."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            main([*self.arguments, "--help"])
        if not printed.getvalue():
            raise self.error(f"risbf has no command {self.arguments[0]}")
        return [nodes.literal_block(text=printed.getvalue(), language="text")]


def setup(app: Sphinx) -> None:
    app.add_directive("command-help", CommandHelp)
