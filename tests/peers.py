"""Other packages' results, and the gmmjax models and options that they correspond to."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.conftest import SHARED, absent

RECORDED = Path(__file__).parent / "recorded" / "peer_values.json"
#: Results on data that are not bundled, and Stata's.
OUTSIDE = "reference/peer_values.json"
BUNDLED = {f"data/{name}.csv": name for name in ("card", "mroz", "bwght")}
COV_FORMS = {"sandwich": "sandwich", "efficient": "final", "efficient_fixed": "weight"}


@functools.cache
def _entries():
    entries = json.loads(RECORDED.read_text())
    if (SHARED / OUTSIDE).exists():
        found = json.loads((SHARED / OUTSIDE).read_text())
        entries += [e for e in found["entries"] if e["model"]["data"] not in BUNDLED] + found[
            "recorded_stata"
        ]
    return entries


def peer_entries(wanted, slow):
    """The wanted entries as test parameters. One skip stands for those in ``../shared``, if it is absent."""
    params = [
        pytest.param(e, id=e["id"], marks=[pytest.mark.slow] * slow(e)) for e in _entries() if wanted(e)
    ]
    if not (SHARED / OUTSIDE).exists():
        params.append(pytest.param(None, id="shared", marks=pytest.mark.skip(reason=absent(OUTSIDE))))
    return params


def linear_entries(wanted):
    return peer_entries(lambda e: "endog" in e["model"] and wanted(e), lambda e: e["model"]["name"] == "ak91")


def hall_frame(raw):
    """Log consumption growth, the log return and two lags of each."""
    frame = pd.DataFrame({"dc": np.log(raw["consrat"]), "lr": np.log(raw["ewr"])})
    lags = {f"{name}{lag}": frame[name].shift(lag) for name in ("dc", "lr") for lag in (1, 2)}
    return frame.assign(**lags).dropna()


def peer_frame(spec):
    """The rows and columns of an entry's ``model``."""
    path = spec["data"]
    frame = gj.load_data(BUNDLED[path]) if path in BUNDLED else pd.read_csv(SHARED / path)
    if spec["name"] == "mroz":
        frame = frame[frame["inlf"] == 1]
    elif spec["name"].startswith("hall"):
        frame = hall_frame(frame)
    elif spec["name"] == "ak91":
        years = {year: frame["yob"] == year for year in range(1930, 1940)}
        frame = frame.assign(
            **{f"yob{year}": born for year, born in years.items()},
            **{
                f"q{q}_y{year}": born & (frame["qob"] == q) for q in (1, 2, 3) for year, born in years.items()
            },
        )
    return frame.assign(const=1.0)


def peer_model(entry):
    """An entry's model. Its intercept is named ``const``, and it has clusters if the entry names any."""
    return _model(json.dumps(entry["model"]))


@functools.lru_cache(maxsize=2)
def _model(text):
    spec = json.loads(text)
    frame = peer_frame(spec)
    columns = (frame[spec[role]] for role in ("y", "endog", "instruments", "exog"))
    return gj.LinearIV(*columns, clusters=frame[spec["cluster"]] if "cluster" in spec else None)


def peer_cov(settings):
    kind, center = settings["moment_cov"], settings.get("centred", False)
    if kind == "hac":
        return gj.HAC(settings["kernel"].replace(" ", "_"), settings["bandwidth"], center)
    return {
        "homoskedastic": gj.Homoskedastic(),
        "robust": gj.Robust(center),
        "cluster": gj.Cluster(center, finite_sample=False),
    }[kind]


def peer_estimator(settings):
    kind, small = settings["estimator"], settings.get("small_sample", False)
    if kind == "2sls":
        return gj.TwoSLS(small_sample=small)
    if kind in ("liml", "fuller"):
        return gj.LIML(fuller=settings.get("fuller_alpha", 0), small_sample=small)
    form = COV_FORMS[settings["cov_form"]]
    if kind == "cue":
        return gj.CUE(cov_form=form)
    return {"two_step": gj.TwoStep, "iterated": gj.Iterated}[kind](settings["first_weight"], form)


def peer_fit(entry):
    """The fit for an entry that has ``settings``."""
    settings = entry["settings"]
    return gj.fit(peer_model(entry), estimator=peer_estimator(settings), cov=peer_cov(settings))


def peer_tolerance(entry):
    """1e-6, or 1e-5 for Stata, which read rounded data; never tighter than the entry's own recorded gap."""
    gaps = entry.get("gap_to_recomputation", {}).values()
    return max(1e-5 if "stata_e" in entry["values"] else 1e-6, *gaps, 0)
