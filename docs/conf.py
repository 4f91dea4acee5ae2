"""How `make docs` turns these pages into a site, while they stay plain Markdown."""

import inspect
import re
from itertools import groupby

from docutils.nodes import SkipNode, math_block
from latex2mathml.converter import convert

import splitfem

project = "splitfem"
release = splitfem.__version__
html_title = "splitfem"
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
napoleon_custom_sections = [("Keys", "params_style")]
napoleon_use_ivar = True
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
python_use_unqualified_type_names = True
autodoc_inherit_docstrings = False

# The sections of the reference, by the package that defines a name.
SECTIONS = {
    "The FEniCSx solver": ["_fem", "_core.time"],
    "Fitting": ["_pricing.calibration", "_pricing.implied"],
    "Pricing": ["_pricing"],
    "Models": ["_finance.models"],
    "Contracts": ["_finance.contracts"],
    "Market data and files": ["_finance", "_io", "_core.functions.pieces"],
    "Errors": ["_core.errors"],
    "Your own model or contract": ["_core"],
}


def navigation(index: str) -> str:
    """The sidebar has the sections of the index, with the pages that start its tables' rows."""
    trees = []
    for section in index.split("\n## ")[1:]:
        if pages := re.findall(r"^\| \[[^]]+\]\(([\w-]+)\.md\)", section, re.MULTILINE):
            caption = section.partition("\n")[0]
            trees += ["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
    return "\n".join(trees)


def section_of(name: str) -> int:
    module = getattr(splitfem, name).__module__.removeprefix("splitfem.")
    return [module.startswith(tuple(packages)) for packages in SECTIONS.values()].index(True)


def reference() -> str:
    parts = []
    for section, names in groupby(sorted(splitfem.__all__, key=section_of), section_of):
        parts += ["", f"## {list(SECTIONS)[section]}", "```{eval-rst}"]
        for name in sorted(names, key=str.swapcase):  # Functions come first.
            if inspect.isclass(getattr(splitfem, name)):
                parts += [f".. autoclass:: splitfem.{name}", "   :members:"]
                parts += ["   :special-members: __call__", "   :exclude-members: model_config", ""]
            else:
                parts += [f".. autofunction:: splitfem.{name}", ""]
        parts.append("```")
    parts += [
        "",
        "## Weak forms",
        "```{eval-rst}",
        ".. automodule:: splitfem.forms",
        "   :members:",
        "```",
    ]
    return "\n".join(parts)


def complete(app, page, source):
    if page == "index":
        source[0] += navigation(source[0])
    elif page == "reference":
        source[0] += reference()


def signature(app, what, name, thing, options, arguments, returns):
    """Models and contracts take `**keys`, which would tell a reader nothing."""
    if what == "class" and hasattr(thing, "model_fields"):
        required = [key for key, field in thing.model_fields.items() if field.is_required()]
        return f"({', '.join(['*', *required, '...'])})", None
    return None


def as_plain_text(app, what, name, thing, options, lines):
    """Docstrings are written for `help`, so bars and stars in them are mathematics."""
    lines[:] = [re.sub(r"(`[^`]*`)|([|*])", lambda m: m[1] or f"\\{m[2]}", line) for line in lines]


def as_mathml(translator, node):
    """Browsers typeset this themselves, so the site needs no network."""
    block = isinstance(node, math_block)
    text = convert(node.astext(), display="block" if block else "inline")
    translator.body.append(f"<p>{text}</p>" if block else text)
    raise SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("source-read", complete)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-process-docstring", as_plain_text, priority=400)
