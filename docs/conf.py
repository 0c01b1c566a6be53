"""Sphinx's settings. `make docs` builds the site from the Markdown pages, the commands and the docstrings."""

import re
from typing import Any

from pygments.lexers import TextLexer

from fastsky import __version__

project = "fastsky"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

html_theme = "furo"
html_show_copyright = False
smartquotes = False  # it would turn the two hyphens of a flag into a dash

myst_heading_anchors = 3  # so that a link to page.md#a-heading works here as it does in the repository
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_class_signature = "separated"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__"}
napoleon_use_ivar = True
napoleon_use_param = False  # it would repeat one description for each name in a group
napoleon_attr_annotations = False


def escape_globs(_app: Any, _context: Any, lines: list[str]) -> None:
    """A command's help is plain text, in which a lone star is no emphasis."""
    lines[:] = [re.sub(r"(?<!\*)\*(?!\*)", r"\\*", line) for line in lines]


def restore_brackets(_app: Any, _context: Any, lines: list[str]) -> None:
    """sphinx-click strips the outer brackets of a value's form, such as the first one of [IFO:]PATH."""
    lines[:] = [re.sub(r"(\[[^\]]*)>$", r"\1]>", re.sub(r" <(\w+[:=]\])", r" <[\1", line)) for line in lines]


def setup(app: Any) -> None:
    for part in ("description", "options", "epilog"):
        app.connect(f"sphinx-click-process-{part}", escape_globs)
    app.connect("sphinx-click-process-options", restore_brackets)
    for language in ("csv", "crontab"):
        app.add_lexer(language, TextLexer)
