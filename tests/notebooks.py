"""Runs the tutorials. As a script it runs them in full, and saves them with their output."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TUTORIALS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


def execute(path, short):
    notebook = nbformat.read(path, as_version=4)
    environment = {**os.environ, "SHORT_RUN": "1" * short, "PYTHONWARNINGS": "ignore:IProgress"}
    if short:  # the other core is busy with tests
        environment["OMP_NUM_THREADS"] = "1"
    NotebookClient(notebook, timeout=900, record_timing=False).execute(env=environment)
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or TUTORIALS):
        nbformat.write(execute(path, short=False), path)
        print(path.name)
