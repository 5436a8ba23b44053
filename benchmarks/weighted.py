"""The weighted engine: robust two-step GMM and RMSC on all subsets, in a study and on one data set."""

from functools import partial
from types import SimpleNamespace

import gmmjax as gj
from benchmarks.baselines import batched_numpy, sets_by_size
from benchmarks.linear_cases import REPEATED, columns_of, gaussian, one_data_set, study_against_numpy
from benchmarks.timing import in_turns, result, timed, warm
from gmmjax.choices.method import Method
from gmmjax.search.base import Job
from gmmjax.search.host import search
from gmmjax.search.request import Request


def one_selection(k):
    rows = one_data_set(k, 1000)
    model, n_sets = gj.LinearIV(*rows), sum(map(len, sets_by_size(k)))
    ours, theirs = (
        partial(gj.select, model, "rmsc", **REPEATED),
        partial(batched_numpy, *rows, robust=True),
    )
    selection, _, compiling = warm(ours, 1)
    assert theirs() == columns_of(selection.selected), "the baseline chose another set"
    seconds, spent = in_turns([ours, theirs], 7)
    case = f"weighted, one data set, k = {k}, n = 1,000"
    return result(
        case, "batched NumPy", spent / n_sets, seconds / n_sets, "set", compiling, "same set", n_sets
    )


def stages(k, n):
    """``select`` taken apart, to time the pass over the rows and the search on their own."""
    model, method = gj.LinearIV(*one_data_set(k, n)), Method.of("two_step", "robust")
    problem, one_pass = timed(lambda: model._problem(method), 2)
    summarised = SimpleNamespace(_problem=lambda _: problem, _names=model._names, nobs=n)
    requests = [Request.of(gj.RMSC(), None, method, model)]
    _, searching, _ = warm(lambda: search(summarised, requests, Job(10, REPEATED["compute"], False)), 10)
    _, whole = timed(lambda: gj.select(model, "rmsc", **REPEATED), 2)
    check = f"n = {n:,}: pass {one_pass:.3f} s, search {searching:.3f} s; all of select {whole:.3f} s"
    return {"case": f"weighted, k = {k}: the pass over the rows, and the search", "check": check}


def run(quick):
    k, reps, checked = (6, 100, 3) if quick else (12, 5000, 50)
    study, _ = study_against_numpy("weighted, GaussianIV with rows", gaussian(k), k, "robust", reps, checked)
    wide_k, lengths = (6, [1000]) if quick else (18, [10**5, 10**6])
    return [study, one_selection(wide_k), *(stages(wide_k, n) for n in lengths)]
