"""Sphinx's settings. `build.py` gathers the pages and runs Sphinx."""

project = html_title = "ensemble"
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
]

# Formulas are plain text and the theme uses the system's fonts, so the pages load nothing from other hosts.
html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["tables.css"]
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4

default_role = "py:obj"  # `Grid` in a docstring becomes a link
autodoc_typehints = "none"  # the docstrings give the types
autosummary_generate = False
napoleon_google_docstring = napoleon_use_rtype = False

plot_formats = [("png", 140)]
plot_html_show_formats = plot_html_show_source_link = False
plot_rcparams = {"figure.constrained_layout.use": True, "font.size": 9}
