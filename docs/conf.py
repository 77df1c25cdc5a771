"""The site that ``make docs`` builds. It opens from disk, and fetches nothing."""

import re
from importlib.metadata import version as version_of
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Pages of the site that begin with a file from the top of the checkout.
OPENINGS = {"index": "README.md", "contributing": "CONTRIBUTING.md", "changelog": "CHANGELOG.md"}

project = html_title = "afcec"
release = version_of("afcec")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
highlight_language = "text"
myst_heading_anchors = 3
smartquotes = False  # They would turn the -- of an option into a dash.

default_role = "py:obj"  # A `name` in a docstring links to its page, if it has one.
autodoc_typehints = "none"  # The docstrings give the types, with their shapes.
# The contracts list their members by purpose, with the few that an author writes first.
autodoc_member_order = "bysource"
numpydoc_show_class_members = False  # Each is on the page in full.
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_theme_options = {
    "light_css_variables": {"code-font-size": "75%", "sidebar-item-spacing-vertical": "0.2rem"},
}
html_copy_source = False
html_show_copyright = False


def _add_opening(app, page, source):
    """Put the file before the page's own text, with its links as seen from this folder."""
    if page in OPENINGS:
        text = (ROOT / OPENINGS[page]).read_text("utf-8")
        links = {"docs/": "", "LICENSE": "../LICENSE"} | {old: f"{new}.md" for new, old in OPENINGS.items()}
        for old, new in links.items():
            text = text.replace(f"]({old}", f"]({new}")
        source[0] = f"{text}\n{source[0]}"


def _is_plumbing(app, what, name, member, skip, options):
    """Leave out scikit-learn's routing of metadata, which it adds to every estimator."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def _mend_markup(app, what, name, member, options, lines):
    """Keep a bare n_clusters_ from being read as a link, and three dots as the end of a summary."""
    for index, line in enumerate(lines):
        if re.match(r"\s*(>>>|\.\.\.) ", line):
            continue
        line = line.replace(" ... ", " … ")
        lines[index] = re.sub(r"(``.*?``|`.*?`|\*\*.*?\*\*)|(?<=[a-z])_\b", lambda m: m[1] or r"\_", line)


def setup(app):
    """Connect the hooks."""
    app.connect("source-read", _add_opening)
    app.connect("autodoc-skip-member", _is_plumbing)
    app.connect("autodoc-process-docstring", _mend_markup, priority=600)  # After numpydoc.
