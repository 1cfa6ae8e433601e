"""The site that `make docs` builds. Its source is the repository, so links work there as here."""

import re

from sphinx.util.matching import patfilter

import dtrace

project, release = "dtrace", dtrace.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs/**",
    "benchmarks/**",
    "deploy/**",
    "examples/**",
]
exclude_patterns = [".*", "site"]
myst_heading_anchors = 6

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False

# A page that no section has fails the build.
SECTIONS = {
    "Guides": ["docs/guides/*"],
    "Reference": ["docs/reference/*"],
    "Background": ["docs/*", "examples/*", "CONTRIBUTING"],
    "Deploying": ["deploy/*/*"],
    "Measuring": ["benchmarks/**"],
}


def add_contents(app, page, source):
    """Give the start page the sidebar, with pages in the order of its own tables."""
    if page != root_doc:
        return
    listed = re.findall(r"\]\(([\w/-]+)\.md\)", source[0].partition("## Manual")[2])
    for caption, patterns in SECTIONS.items():
        pages = [name for each in patterns for name in sorted(patfilter(app.env.found_docs, each))]
        pages.sort(key=lambda name: listed.index(name) if name in listed else len(listed))
        entries = "\n".join(pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def skip_inherited(app, what, name, member, skip, options):
    """Leave scikit-learn's methods to its own manual."""
    module = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return True if module.startswith("sklearn") else None


def escape_markup(app, what, name, member, options, lines):
    """Docstrings are plain text with `code`, so that |W| and coef_ are no markup."""
    for at, line in enumerate(lines):
        lines[at] = re.sub(r"(`[^`]*`)|[|*]|_\b", lambda hit: hit[1] or f"\\{hit[0]}", line)


def setup(app):
    app.connect("autodoc-process-docstring", escape_markup, priority=0)
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_inherited)
