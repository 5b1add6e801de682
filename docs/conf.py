"""The manual as a site: `sphinx-build docs build/site`."""

import pandas as pd

import tidydtms

# Under the name that users know, or autodoc would show only an alias of a private class.
accessor = pd.DataFrame.dtms
accessor.__module__, accessor.__name__, accessor.__qualname__ = "pandas", "dtms", "DataFrame.dtms"

project, release = "tidydtms", tidydtms.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"tidydtms {release}"
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"**": []}
html_theme_options = {"header_links_before_dropdown": 5, "show_toc_level": 2}
