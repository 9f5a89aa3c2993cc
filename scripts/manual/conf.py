"""Sphinx's settings for the manual. Neither building nor viewing it uses the network."""

import re

import torch
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import torchmv

project, release = "torchmv", torchmv.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["index.md", "docs/**.md", "reference/*.rst"]

# Headings and mathematics are written as for GitHub: $x$, and $$ or ```math for a display.
myst_heading_anchors = 6
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
highlight_language = "none"

# In a docstring, a name in backticks is code, and a link if the reference has that name.
default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give shapes, which say more.
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_copy_source = html_show_copyright = False


def write_mathml(translator, node):
    """Write a formula as MathML, which browsers render with no script."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", markup):
        logging.getLogger(__name__).warning(f"unknown command {unknown[0]}", location=node)
    translator.body.append(f'<div class="formula">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def escape_docstring(app, what, name, obj, options, lines):
    """Keep reStructuredText from reading (*batch, N) as emphasis, or |x| as a substitution."""
    in_example = False
    for index, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            parts = re.split(r"(`[^`]*`)", line)
            parts[::2] = [re.sub(r"([*|]|_\b)", r"\\\1", part) for part in parts[::2]]
            # Inline code must not touch the letter after it, as in `Law`s.
            parts[2::2] = [re.sub(r"^(?=[\w(])", r"\\ ", part) for part in parts[2::2]]
            lines[index] = "".join(parts)


def skip_torch_methods(app, what, name, obj, skip, options):
    """An override with no docstring would show that of `torch.nn.Module`."""
    return True if hasattr(torch.nn.Module, name) and not obj.__doc__ else None


def hide_private_arguments(app, what, name, obj, options, signature, annotation):
    """A result such as `State` needs private arguments, so users never construct it."""
    return ("", None) if what == "class" and re.search(r"[( ]_\w+[,)]", signature or "") else None


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    # Before Napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", escape_docstring, priority=400)
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.connect("autodoc-skip-member", skip_torch_methods)
