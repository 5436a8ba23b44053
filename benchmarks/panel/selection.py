"""Choose the lags and the timing of Arellano and Bond's employment equation, against a loop over pydynpd."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import gmmjax as gj
from benchmarks.panel.peer import NO_PEER, PYDYNPD, pydynpd
from benchmarks.timing import result, warm

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "empluk.csv"
SLOPES = ["lag(n, 1)", "lag(n, 2)", "w", "k"]
CASE = "panel, selection on empluk.csv"


def model_of(firms):
    gmm = {"n": "endogenous", "w": "predetermined", "k": "predetermined"}
    return gj.DynamicPanel("n ~ " + " + ".join(SLOPES), firms, unit="firm", time="year", gmm=gmm)


def command_of(specification):
    ranges = (f"gmm({name}, {first}:{last or '.'})" for name, (first, last) in specification["gmm"].items())
    return f"n L(1:2).n w k | {' '.join(ranges)} | nolevel"


def run(quick):
    if not DATA.exists():
        return [{"case": CASE, "check": "skipped: it needs ../shared/data/empluk.csv"}]
    raw = pd.read_csv(DATA)
    firms = raw[["firm", "year"]].assign(
        n=np.log(raw["emp"]), w=np.log(raw["wage"]), k=np.log(raw["capital"])
    )
    selection, seconds, compiling = warm(lambda: gj.select(model_of(firms), "gmm_bic", progress=False), 5)
    count = selection.n_sets
    case = f"{CASE}: {count:,} specifications, two-step with Windmeijer's errors"
    if not PYDYNPD:
        return [{"case": case, "check": f"{seconds:.2f} s, after {compiling:.1f} s of compiling; {NO_PEER}"}]
    # The sets come by size, so an even stride times the loop without bias.
    model, stride = model_of(firms), 100 if quick else 10
    sample = gj.fit_sets(model, progress=False).to_frame()[stride // 2 :: stride]
    with tempfile.TemporaryDirectory() as folder:
        firms.to_csv(file := Path(folder) / "firms.csv", index=False)
        commands = [command_of(model.specification_of(moments)) for moments in sample["moments"]]
        fits = pydynpd(file, ["firm", "year"], commands[:1] + commands)["fits"][1:]
    theirs = [[*fit["slopes"], fit["j_stat"]] for fit in fits]
    np.testing.assert_allclose(sample[[*SLOPES, "j_stat"]], theirs, rtol=1e-6, atol=1e-6)
    each, check = (
        np.mean([fit["seconds"] for fit in fits]),
        f"timed on {len(fits)}, with the same estimates and J",
    )
    return [
        result(case, "a loop over pydynpd", each, seconds / count, "specification", compiling, check, count)
    ]
