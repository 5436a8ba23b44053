"""Random formulas against columns built by hand, and damaged ones for tracebacks and idle tokens.

python -m fuzz.formulas --seconds 600
"""

import re
import warnings

import numpy as np
import pandas as pd

from fuzz.restrictions import pick
from fuzz.runner import run
from gmmjax import InputError, LinearIV
from gmmjax.models.formula.factors import Scope
from gmmjax.models.formula.iv_formula import IVFormula
from gmmjax.models.formula.terms import parse

UNITS, PERIODS = 8, 9
STORAGE = {
    "u": ("float64", "float32", "Float64", "double[pyarrow]"),
    "my v": ("float64", "float32", object),
    "k": ("Int8", "UInt8", "Int64", "float32", "int16[pyarrow]", object),
    "d": ("boolean", "bool[pyarrow]", "Int8", "float64", object),
    "e": (bool, "int8", "uint8"),
}
DEBRIS = (
    *"+-*/:^~|()[]{}`'\"%,.=#<&! 012\n\\é\0",
    *("**", "**2", " - u", " - 1", " + 0", "%in%", "C(", "lag(", "I(", "z1-z3", "z*", "[x ~ z1]", "1e9"),
)


class Sample:
    """A shuffled panel with gaps. ``exact`` has its numbers in float64, and ``frame`` in random types."""

    def __init__(self, rng):
        cells = rng.permutation(UNITS * PERIODS)[:-6]
        self.rng, n = rng, len(cells)
        self.unit, self.time = np.divmod(cells, PERIODS)
        self.exact = {name: rng.normal(size=n) for name in ("y", "x", "z1", "z2", "z3")}
        self.exact |= {name: rng.integers(-64, 64, n) / 16 for name in ("u", "my v")}
        self.exact |= {
            name: 1.0 * rng.integers(top, size=n) for name, top in (("k", 120), ("d", 2), ("e", 2))
        }
        for name in ("u", "k", "d"):
            self.exact[name][rng.integers(n, size=rng.integers(4))] = np.nan
        self.groups = rng.integers(3, size=n)
        self.frame = pd.DataFrame(self.exact).assign(g=np.array(["p", "q", "r"])[self.groups])
        for name, types in STORAGE.items():
            column = self.frame[name].astype("boolean") if name == "d" else self.frame[name]
            self.frame[name] = column.astype(pick(rng, types))
        self.frame = self.frame.assign(id=self.unit, t=self.time).set_axis(rng.integers(40, size=n))

    def lag(self, values, count):
        known = dict(zip(zip(self.unit, self.time, strict=True), values, strict=True))
        return np.array(
            [known.get((i, t - count), np.nan) for i, t in zip(self.unit, self.time, strict=True)]
        )

    def expression(self, depth):
        """Python for a column, and that column. Sums and products here are exact, so no tie is in doubt."""
        rng = self.rng
        if not depth:
            name = pick(rng, list(STORAGE))
            return f"`{name}`" if rng.random() < 0.2 else name, self.exact[name]
        (s, a), (t, b) = self.expression(depth - 1), self.expression(rng.integers(depth))
        count, gaps = int(pick(rng, (1, 2, -1))), 0 * a + 0 * b
        return pick(
            rng,
            [
                (f"({s} + {t})", a + b),
                (f"({s} - {t})", a - b),
                (f"({s}*{t})", a * b),
                (f"(-{s})", -a),
                (f"({s}/4)", a / 4),
                (f"({s})**2", a**2),
                (f"({s} > {t})", gaps + (a > b)),
                (f"(({s} > 0) & ~({t} == 1))", gaps + ((a > 0) & (b != 1))),
                (f"np.abs({s})", np.abs(a)),
                (f"np.maximum({s}, {t})", np.maximum(a, b)),
                (f"np.where({s} > 0, {t}, 2)", 0 * a + np.where(a > 0, b, 2)),
                (f"np.digitize({s}, [0.5, 3])", 0 * a + (a >= 0.5) + (a >= 3)),
                (f"np.nan_to_num({s})", np.nan_to_num(a)),
                (f"plus({s}, {t})", a + b),
                (f"positive({s})", 0 * a + (a > 0)),
                (f"lag({s}, {count})", self.lag(a, count)),
                (f"diff({s})", a - self.lag(a, 1)),
            ],
        )

    def factor(self):
        text, values = self.expression(self.rng.integers(4))
        known = values[~np.isnan(values)]
        forms = [(f"I({text})", values), (f"{{{text}}}", values)]
        forms += [(text, values)] * 4 * (text.strip("`") in STORAGE)
        if len(np.unique(known)) > 1:
            forms.append((f"scale({text})", (values - known.mean()) / known.std(ddof=1)))
            forms.append((f"log({text} + 0.3)", np.log(values + 0.3)))
        return pick(self.rng, forms)

    def terms(self):
        """Part of a formula, the columns that it spans with an intercept, and the factors that it reads."""
        (s, a), (t, b) = self.factor(), self.factor()
        dummies, z = np.eye(3)[self.groups].T, [self.exact[f"z{j}"] for j in (1, 2, 3)]
        return pick(
            self.rng,
            [
                (s, [a]),
                (f"{s}:{t}", [a * b]),
                (f"{s} * {t}", [a, b, a * b]),
                (f"({s} + {t})**2", [a, b, a * b]),
                # A dummy times itself is the same term, which the minus would then remove.
                (f"({s}*z1 - {s}:z1)", [a, z[0]]),
                (f"{s}:(z1-z3)", [a * column for column in z]),
                (f"C(g):{s}", [*(dummies * a)]),
                (f"g*{s}", [*dummies, *(dummies * a)]),
                (f"g/{s}", [*dummies, *(dummies * a)]),
                (f"C({s.strip('{}')} > 0.77)", [0 * a + (a > 0.77)]),
            ],
        )

    def scope(self):
        functions = {"plus": lambda a, b: a + b, "positive": lambda a: 1.0 * (a > 0)}
        return Scope(self.frame, functions, self.frame["id"], self.frame["t"])


def rank(columns):
    lengths = np.linalg.norm(columns, axis=0)
    return np.linalg.matrix_rank(columns / np.where(lengths > 0, lengths, 1), tol=1e-8)


def well_formed(rng):
    sample = Sample(rng)
    with np.errstate(all="ignore"):
        (y, outcome), (controls, w), (instruments, z) = sample.factor(), sample.terms(), sample.terms()
    text = f"{y} ~ {controls} + [x ~ {instruments}]"
    keep = ~np.isnan([outcome, *w, *z]).any(axis=0)
    try:
        formula = IVFormula(text, sample.scope())
        np.testing.assert_array_equal(~np.any([gaps for _, gaps in formula.missing()], axis=0), keep, text)
        if not keep.any():
            return "no rows"
        blocks = [block.values for block in formula.design(keep, []).blocks]
    except InputError as error:
        # The same factor may be drawn twice, or a factor may be constant or always missing.
        if not re.search(r"times itself|is both|no column|no term|a power must|True and False", str(error)):
            raise AssertionError(text) from error
        return "refused"
    np.testing.assert_allclose(blocks[0][:, 0], outcome[keep], rtol=1e-9, atol=1e-12, err_msg=text)
    ones = np.ones(len(keep))
    for found, expected in ((blocks[3], [ones, *w]), (np.c_[blocks[3], blocks[2]], [ones, *w, *z])):
        expected = np.transpose(expected)[keep]
        if any("twice" in note for note in formula._notes) or not np.isfinite(expected).all():
            return "a repeated term"
        found, expected = (np.where(np.abs(part) < 1e-13, 0, part) for part in (found, expected))
        assert rank(found) == rank(expected) == rank(np.c_[found, expected]), text
    return "right"


def damaged(rng):
    """A formula is refused, or else built with each of its names in a term or after a minus."""
    sample = Sample(rng)
    simple = (
        "u",
        "k*e",
        "(u + k + e)**2",
        "g/u",
        "C(g, Sum)",
        "bs(u, df=4)",
        "poly(k, 2)",
        "my v",
        "u:g - 1",
    )
    with np.errstate(all="ignore"):
        controls = sample.terms()[0] if rng.random() < 0.3 else pick(rng, simple)
    text = f"y ~ {controls} + [x ~ z1 + {pick(rng, ('z2', 'lag(z2)', 'z2:z3'))}]"
    for _ in range(rng.integers(1, 3)):
        at = rng.integers(len(text) + 1)
        text = text[:at] + pick(rng, ("", *DEBRIS)) + text[at + rng.integers(2) :]
    plus, positive = sample.scope().context.values()  # noqa: RUF059  (the formula finds them here)
    try:
        model = LinearIV.from_formula(text, sample.frame, unit="id", time="t")
    except InputError:
        return "refused"
    assert np.isfinite(np.c_[model.y, model.endog, model.exog, model.instruments]).all(), text
    terms, notes = parse(text, sample.scope())
    kept = " ".join([*notes, *(factor.expr for part in terms for term in part for factor in term.factors)])
    for word in set(re.findall(r"(?<![\w.])[^\W\d]\w*", text)) - {"in", "Q"}:
        removed = re.search(rf"{word}.*-.*{word}", text, re.DOTALL)
        assert word in kept or removed, f"{word!r} has no effect in {text!r}"
    return "built"


def one_case(rng):
    with warnings.catch_warnings(action="error"):
        return pick(rng, (well_formed, damaged, damaged))(rng)


if __name__ == "__main__":
    run(one_case, __doc__)
