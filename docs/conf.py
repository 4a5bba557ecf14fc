"""How Sphinx builds the site from these pages, which are written to read well without it too. `make docs` runs it."""

import inspect
import pydoc
import re

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

import sfim_torch as sfim

project = "sfim_torch"
release = sfim.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode", "sphinx_copybutton"]
exclude_patterns = ["**/.ipynb_checkpoints"]

html_theme = "furo"
html_title = f"sfim_torch {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep the outputs of `make tutorials`

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 300
toc_object_entries_show_parents = "hide"
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [(title, "params_style") for title in ("Attributes", "Entries", "Quantities")]


def with_navigation(index: str) -> str:
    """Each section's links become a part of the side bar."""
    trees = []
    for section in index.split("\n## ")[1:]:
        pages = re.findall(r"^(?:- |\d\. )\[.*?]\((.*?)\)", section, re.MULTILINE)
        trees += ["", "```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", "", *pages, "```"]
    return index + "\n".join(trees)


def _described(row: re.Match[str]) -> str:
    name, *members = re.findall(r"`([\w.]+)`", row[0])
    target = pydoc.locate(f"sfim_torch.{name}")
    lines = [f".. auto{'class' if inspect.isclass(target) else 'function'}:: sfim_torch.{name}"]
    for member in members:  # the other members are in the docstring of the class
        own = inspect.getattr_static(target, member, None)
        if isinstance(own, property) and own.__doc__:
            lines += ["", f"   .. autoproperty:: {member}"]
        elif inspect.isfunction(own) or isinstance(own, classmethod):
            lines += ["", f"   .. automethod:: {member}"]
    return "\n".join(["```{eval-rst}", *lines, "```", ""])


def with_docstrings(api: str) -> str:
    """Each item of the list of public names becomes their signatures and docstrings."""
    return re.sub(r"^- `.*(?:\n  .*)*", _described, api, flags=re.MULTILINE)


def _expand(app: object, page: str, source: list[str]) -> None:
    if expanded := {"index": with_navigation, "api": with_docstrings}.get(page):
        source[0] = expanded(source[0])


def _typeset(writer: object, node: nodes.Element) -> None:
    """As MathML, which browsers draw themselves, so the site needs no network."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: object) -> None:
    app.connect("source-read", _expand)
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
