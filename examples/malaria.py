"""Does malaria lower income, given institutions? Tables 13-16 of DiTraglia (2014).

    python examples/malaria.py FILE [--quick]

FILE holds Carstensen and Gundlach's (2006) 45 countries, which DiTraglia publishes with his code
(github.com/fditraglia/fmsc). It needs the columns lngdpc, rule, malfal, lnmort, maleco, frost, humid,
latitude, eurfrac, engfrac, coast and trade. --quick prints Table 13, and Table 15 for malfal alone.
"""

import argparse

import pandas as pd

import gmmjax as gj

BASELINE = ["lnmort", "maleco"]
CLIMATE, OPENNESS, EUROPE = ["frost", "humid", "latitude"], ["coast", "trade"], ["eurfrac", "engfrac"]
SQUARES = ["malfal2", "rule2"]
#: What each of the paper's instrument sets adds to the baseline.
SETS = {
    1: [],
    2: CLIMATE,
    3: OPENNESS,
    4: EUROPE,
    5: CLIMATE + EUROPE,
    6: CLIMATE + OPENNESS,
    7: OPENNESS + EUROPE,
    8: CLIMATE + OPENNESS + EUROPE,
    9: ["malfal2"],
    10: ["rule2"],
    11: SQUARES,
    12: CLIMATE + OPENNESS + EUROPE + SQUARES,
}
#: The sets that each table chooses among. The last holds all the others.
CANDIDATES = {14: [1, 2, 3, 4, 5, 6, 7, 8], 15: [1, 9, 10, 11], 16: [1, 2, 3, 4, 9, 10, 11, 12]}


def read(path):
    return gj.read_data(path).assign(malfal2=lambda d: d["malfal"] ** 2, rule2=lambda d: d["rule"] ** 2)


def model_of(data, number):
    instruments = " + ".join(BASELINE + SETS[number])
    return gj.LinearIV.from_formula(f"lngdpc ~ 1 + [rule + malfal ~ {instruments}]", data)


def two_stage_table(data):
    """Table 13: each set on all the rows that it can use, with textbook errors."""
    textbook = {"estimator": gj.TwoSLS(small_sample=True), "cov": "homoskedastic"}
    fits = {number: gj.fit(model_of(data, number), **textbook) for number in SETS}
    frames = {number: fit.to_frame().drop("Intercept").assign(n=fit.nobs) for number, fit in fits.items()}
    return pd.concat(frames, names=["set", "target"]).drop(columns=["tstat", "pvalue"])


def focused_tables(data, table, target, traditional, kinds=("one_step", "no_bias", "two_step")):
    """One column of Table 14, 15 or 16: the ranking, and 95% intervals after the choice."""
    model = model_of(data.dropna(subset=BASELINE + SETS[12]), CANDIDATES[table][-1])
    numbers = {frozenset(BASELINE + SETS[number]): number for number in CANDIDATES[table]}
    selection = gj.select(model, gj.FMSC(target, valid=BASELINE), list(numbers), estimator="2sls")
    order = pd.Index([numbers[frozenset(moments)] for moments in selection.ranking["moments"]], name="set")
    ranking = selection.ranking.set_index(order).rename(columns={"score": "fmsc", target: "estimate"})
    intervals = {"traditional": traditional.loc[(order[0], target)]}
    intervals |= {kind: selection.simulated_interval(kind).loc[target] for kind in kinds}
    return (
        ranking[["fmsc", "squared_bias", "variance", "estimate"]],
        pd.DataFrame(intervals).T[["lower", "upper"]],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    data = read(arguments.file)
    traditional = two_stage_table(data)
    print("Table 13: 2SLS on every instrument set", traditional.round(2), sep="\n")
    columns = [(table, target) for table in CANDIDATES for target in ("malfal", "rule")]
    for table, target in [(15, "malfal")] if arguments.quick else columns:
        ranking, intervals = focused_tables(data, table, target, traditional)
        print(f"\nTable {table}, target {target}", ranking.round(2), intervals.round(2), sep="\n")
    print("\none_step and no_bias are the paper's rows tau = tau-hat and tau = 0. It prints no two_step row.")


if __name__ == "__main__":
    try:
        main()
    except gj.GmmjaxError as error:
        raise SystemExit(str(error)) from None
