"""Sphinx's settings. The source folder is the repository, so that links work as on GitHub.

The tables of contents and the API reference are added here, since GitHub would show them as code.
"""

import shutil
from pathlib import Path

import firedrake_hdsa

project = "firedrake-hdsa"
author = "The firedrake-hdsa developers"
release = firedrake_hdsa.__version__
copyright = author

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "demos/*.ipynb", "demos/simulators/*.ipynb"]
html_theme = "furo"
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their output
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True

CONTENTS = {
    "Tutorials": [
        "docs/tutorial",
        "demos/advection_diffusion",
        "demos/own_script",
        "demos/sequential",
        "demos/missing_terms",
        "demos/stokes",
        "demos/bend",
        "demos/simulators/openfoam",
        "demos/simulators/probes",
    ],
    "How-to": [
        "docs/simulator",
        "docs/data",
        "docs/partial",
        "docs/sequential",
        "docs/terms",
        "docs/folder",
        "docs/optimisers",
        "docs/limits",
        "docs/shapes",
        "docs/hessian",
        "docs/prior",
        "docs/frameworks",
    ],
    "The method": ["docs/method", "docs/results"],
    "Reference": [
        "docs/api",
        "docs/glossary",
        "docs/messages",
        "docs/supported",
        "docs/performance",
        "docs/upgrading",
        "docs/architecture",
    ],
}

REFERENCE = """
## Reference

```{eval-rst}
.. automodule:: firedrake_hdsa
   :members:

.. automodule:: firedrake_hdsa.plotting
   :members:
```
"""


def complete(app, name, source):
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            entries = "\n".join(pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    if name == "docs/api":
        source[0] += REFERENCE


def add_index(app, exception):
    if exception is None:
        shutil.copyfile(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)
