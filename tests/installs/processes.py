"""New Python processes. Kernels are loaded, and put on trial, only once in each."""

import json
import os
import subprocess
import sys

from tests.cases import ROOT


def environment_with(folder):
    """Return an environment in which Python looks in this folder first, and runs its `sitecustomize.py`."""
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}


def printed_by(script, env=None):
    """Run a script in a new process and return what it prints, which must be JSON and nothing else."""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT, env=env)
    assert (finished.returncode, finished.stderr) == (0, "")
    return json.loads(finished.stdout)
