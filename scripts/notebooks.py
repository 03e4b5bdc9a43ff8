"""Turn the demo scripts that have cells into notebooks, execute them, and store them.

Usage: notebooks.py [NAME...]
"""

import base64
import sys
import tempfile
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
SOURCES = [path for path in sorted((ROOT / "demos").rglob("*.py")) if "# %%" in path.read_text()]


def convert(source):
    notebook = jupytext.read(source, fmt="py:percent")
    notebook.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
    }
    for number, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = f"cell-{number}", {}
    return notebook


def execute(notebook, source):
    where = {"metadata": {"path": source.parent}}
    NotebookClient(notebook, timeout=800, record_timing=False, resources=where).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # compilers' remarks name local paths
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for output in cell.get("outputs", []):
            if "text" in output:  # so do the lines that say what was read
                output.text = output.text.replace(tempfile.gettempdir(), "…")
    return notebook


def figures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return [output.data["image/png"] for output in outputs if "image/png" in output.get("data", {})]


if __name__ == "__main__":
    for source in (path for path in SOURCES if path.stem in (sys.argv[1:] or [path.stem])):
        notebook = execute(convert(source), source)
        nbformat.write(notebook, source.with_suffix(".ipynb"))
        if source.stem == "advection_diffusion":
            (ROOT / "docs/controls.png").write_bytes(base64.b64decode(figures(notebook)[-1]))
