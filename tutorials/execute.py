"""Runs the tutorials whose numbers are given, or all. With --store, the new outputs replace the old."""

import sys
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent

numbers = [each for each in sys.argv[1:] if each.isdigit()] or ["*"]
for path in sorted(path for number in numbers for path in FOLDER.glob(f"{number}-*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(FOLDER), timeout=600, record_timing=False)
    if "--store" in sys.argv:
        for cell in notebook.cells:
            if cell.cell_type == "code":  # what is left of a progress bar is only noise
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print("ran", path.name)
