"""Run the notebooks and store their outputs: ./dev python notebooks/refresh.py"""

import base64
import io
import os
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

# Small pictures and plain datasets keep the files small.
_SET_UP = """
%config InlineBackend.rc = {"figure.dpi": 72}
import xarray
xarray.set_options(display_style="text")
"""


def refreshed(path: Path) -> nbformat.NotebookNode:
    """The notebook after a run in an empty folder, with nothing of this machine in its outputs."""
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(_SET_UP))
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, record_timing=False, resources={"metadata": {"path": folder}}
        )
        client.execute(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"})
    del notebook.cells[0]
    notebook.metadata["language_info"] = {"name": "python"}
    code = (cell for cell in notebook.cells if cell.cell_type == "code")
    for number, cell in enumerate(code, 1):
        cell.execution_count = number
        kept = (one for one in cell.outputs if "progress_bar" not in one.get("metadata", ()))
        cell.outputs = [output for output in map(_cleaned, kept) if output.get("text") != ""]
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = number
    return notebook


def _cleaned(output: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Keep only the text of `Notice` warnings from stderr, and 256 colours of a picture."""
    if picture := output.get("data", {}).get("image/png"):
        image = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
        image.quantize(method=Image.Quantize.MAXCOVERAGE).save(smaller := io.BytesIO(), "png")
        output.data["image/png"] = base64.b64encode(smaller.getvalue()).decode()
    if output.get("name") == "stderr":
        output.text = "".join(re.findall(r"Notice: .*\n", output.text))
    return output


if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(refreshed(path), path)
        print(f"{path.name}: {path.stat().st_size // 1000} kB")
