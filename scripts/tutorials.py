"""Run the tutorials, and store their outputs in them: `python scripts/tutorials.py [notebook ...]`."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

TUTORIALS = sorted((Path(__file__).parents[1] / "docs/tutorials").glob("*.ipynb"))


def executed(path: Path) -> Any:
    """The notebook with new outputs, from an empty folder. Progress bars and notes, on standard error, are left out."""
    import nbclient
    import nbformat

    notebook = nbformat.read(path, 4)
    with_commands = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    with tempfile.TemporaryDirectory() as folder:
        client = nbclient.NotebookClient(notebook, timeout=None, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder, env=with_commands)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    import nbformat

    for tutorial in map(Path, sys.argv[1:]) if sys.argv[1:] else TUTORIALS:
        nbformat.write(executed(tutorial), tutorial)
