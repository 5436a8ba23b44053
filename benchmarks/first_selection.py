"""A robust selection on one data set with the default search: its first call, and its later ones.

The goals: in a new process with no cache, a printed selection takes at most three times as long as importing
JAX and pandas, after that import (a ratio of 0.33 or more). Warm, at k = 22, the ratio to NumPy is 300.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import gmmjax as gj
from benchmarks.baselines import batched_numpy, sets_by_size
from benchmarks.linear_cases import columns_of, one_data_set
from benchmarks.timing import result, timed, warm

CRITERIA = ("rmsc", "gmm_bic")
#: Importing gmmjax counts as part of the selection.
PROGRAM = """
import json, sys, time
began = time.perf_counter()
import jax, pandas
imported = time.perf_counter()
import numpy, gmmjax as gj
selection = gj.select(gj.LinearIV(*numpy.load(sys.argv[1]).values()), sys.argv[2])
print(selection)
print(json.dumps([imported - began, time.perf_counter() - imported, selection.proven]))
"""


def first_call(k, criterion):
    """The seconds that the import takes in a new process, and those that the selection takes after it."""
    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "rows.npz", *one_data_set(k, 1000))
        printed = subprocess.check_output([sys.executable, "-c", PROGRAM, path, criterion], env=environment)
    importing, selecting, proven = json.loads(printed.splitlines()[-1])
    assert proven
    return importing, selecting


def against_import(sizes, criterion):
    runs = {k: first_call(k, criterion) for k in sizes}
    worst = max(runs, key=lambda k: runs[k][1] / runs[k][0])
    case = f"first robust {criterion}, the slowest of k = {', '.join(map(str, sizes))}"
    return result(case, "importing jax and pandas", *runs[worst], "run", 0, f"proven, at k = {worst}")


def against_numpy(k):
    """Both criteria against NumPy's RMSC, which has less to do for a set than GMM-BIC would."""
    rows, n_sets = one_data_set(k, 1000), sum(map(len, sets_by_size(k)))
    model = gj.LinearIV(*rows)
    theirs, spent = timed(partial(batched_numpy, *rows, robust=True))
    for criterion in CRITERIA:
        selection, seconds, _ = warm(partial(gj.select, model, criterion, progress=False), 10)
        assert selection.proven
        assert criterion != "rmsc" or theirs == columns_of(selection.selected), "NumPy chose another set"
        for call, ours in (("warm", seconds), ("first call", first_call(k, criterion)[1])):
            case = f"robust {criterion}, k = {k}, n = 1,000, {call}"
            yield result(case, "batched NumPy", spent, ours, "run", 0, f"proven among {n_sets:,} sets")


def run(quick):
    sizes = (14,) if quick else (6, 11, 13, 15, 18, 22)
    return [*(against_import(sizes, criterion) for criterion in CRITERIA), *against_numpy(sizes[-1])]
