"""Sphinx's settings. Build the site from the project's folder:

    sphinx-build -W -c docs . build/site

The sources are the whole project, so that one relative link works both in a file and on the site.
"""

import re
from pathlib import Path

from sphinx.addnodes import pending_xref

import pp_opfbounds

project = "pp_opfbounds"
release = pp_opfbounds.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "data/README.md", "tutorials/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only: the quotes in docstrings are Python's
nb_execution_mode = "off"  # tutorials/execute.py runs them
nb_merge_streams = True

default_role = "literal"  # docstrings quote code as Markdown does
autodoc_typehints = "none"
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = html_use_index = False
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_extra_path = ["_site/index.html"]
copybutton_exclude = ".gp, .go"  # a console's prompt and output

CONTENTS = Path(__file__).with_name("README.md")


def add_sidebar(app, name, source):
    """Make the sidebar from the contents page: a group per heading, and an entry per row that starts with a link."""
    if name != root_doc:
        return
    app.env.note_dependency(CONTENTS)
    source[0] += "\n```{toctree}\n:hidden:\n\ndocs/README\n```\n"
    for section in CONTENTS.read_text(encoding="utf-8").split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\)", section, re.MULTILINE)
        entries = "\n".join(f"{title} <docs/{path}>" for title, path in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def unlink_folders(app, doctree):
    """Leave only the text of a link to a folder, which the site has no page for."""
    here = Path(app.env.doc2path(app.env.docname)).parent
    for link in list(doctree.findall(pending_xref)):
        if link["reftype"] == "myst" and link["refdomain"] is None and (here / link["reftarget"]).is_dir():
            link.replace_self(link.children)


def setup(app):
    app.connect("source-read", add_sidebar)
    app.connect("doctree-read", unlink_folders)
