"""Random restrictions against their matrices, and damaged ones against Python's own arithmetic.

python -m fuzz.restrictions --seconds 600
"""

import re
from itertools import pairwise

import numpy as np

from fuzz.runner import run
from gmmjax import InputError
from gmmjax.inference.restrictions import read_restrictions

PLAIN = ("a", "b", "ab", "e1", "lambda")
AWKWARD = ("I(a ** 2)", "C(g)[T.-1]", "C(g)[T.x=1, y]:a", "a:b", "father's years", "β[0]", "log(a + b)")
QUOTED = ("a-b", "2", "a + b")
NAMES = (*PLAIN, *AWKWARD, *QUOTED)
NUMBERS = ("2", "0.5", ".25", "3.", "1e-3", "2E+2", "10", "007")
DEBRIS = (*"+-*/^=,()<>`.;#&%[]: 0e\n\u2212", "**", "==", "a", "b", "1e999", "\0", "é", "٣")


def pick(rng, options):
    return options[rng.integers(len(options))]


def linear(rng, names, depth):
    """Text, and its weights followed by its constant."""
    row, kind = np.zeros(len(NAMES) + 1), rng.integers(8) if depth else rng.integers(2)
    number, gap = pick(rng, NUMBERS), pick(rng, ("", " "))
    if kind == 0:
        row[-1] = float(number)
        return number, row
    if kind == 1:
        name = pick(rng, names)
        row[NAMES.index(name)] = 1
        if name in QUOTED or (names is NAMES and rng.random() < 0.3):
            return f"`{name}`", row
        return name.replace(" ** ", pick(rng, (" ** ", "**"))), row
    (one, row), (other, more) = (linear(rng, names, depth - 1) for _ in range(2))
    return [
        (f"{one}{gap}+{gap}{other}", row + more),
        (f"{one}{gap}-{gap}({other})", row - more),
        (f"-{gap}({one})", -row),
        (f"-{number}{gap}*{gap}({one})", -float(number) * row),
        (f"({one}){gap}*{gap}-{number}", -float(number) * row),
        (f"({one}){gap}/{gap}{number}", row / float(number)),
    ][kind - 2]


def restriction(rng, names=NAMES):
    texts, rows = [], []
    for _ in range(rng.integers(1, 4)):
        sides, values = zip(
            *(linear(rng, names, rng.integers(4)) for _ in range(rng.integers(1, 4))), strict=True
        )
        texts.append(pick(rng, ("=", " = ", " == ")).join(sides))
        rows += [left - right for left, right in pairwise(values)] or values
    return ", ".join(texts), np.array(rows)


def read(text):
    matrix, target = read_restrictions(text, None, NAMES)
    return np.c_[matrix, -target]


def well_formed(rng):
    text, rows = restriction(rng)
    if text in NAMES:  # a whole name wins
        return "a name"
    try:
        found = read(text)
    except InputError:
        assert np.abs(rows[:, :-1]).max(axis=1).min() < 1e-9, text
        return "refused"
    np.testing.assert_allclose(found, rows, atol=1e-9, rtol=1e-9, err_msg=text)
    return "right"


def damaged(rng):
    """Whatever is accepted must mean what Python makes of it, at a random point."""
    text = restriction(rng, PLAIN[:4])[0]
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(text) + 1)
        text = text[:at] + pick(rng, ("", *DEBRIS)) + text[at + rng.integers(2) :]
    try:
        found = read(text)
    except InputError:
        return "refused"
    if text in NAMES or "`" in text or re.search(r"a\s*:\s*b", text):
        return "a name"
    point = np.append(rng.normal(size=len(NAMES)), 1)
    code = " ".join(text.replace("\u2212", "-").replace("^", "**").replace("==", "=").split())
    code = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", r"float('\g<0>')", code)
    values = _flat(
        eval(code.replace("=", "|"), {"float": Side} | dict(zip(PLAIN, map(Side, point), strict=False)))
    )
    np.testing.assert_allclose(
        found @ point, values, rtol=1e-7, atol=1e-9 * np.abs(found).max(), err_msg=text
    )
    return "right"


class Side(float):
    """A number for which | stands for =, and collects the sides of an equation."""

    def __or__(self, other):
        return Sides([self, other])


class Sides(list):
    def __or__(self, other):
        return Sides([*self, other])


for _name in ("add", "sub", "mul", "truediv", "pow", "neg", "pos"):
    _method = getattr(float, f"__{_name}__")
    setattr(Side, f"__{_name}__", lambda *numbers, method=_method: Side(method(*numbers)))


def _flat(part):
    if isinstance(part, tuple):
        return [gap for inner in part for gap in _flat(inner)]
    return [left - right for left, right in pairwise(part)] if isinstance(part, Sides) else [part]


if __name__ == "__main__":
    run(lambda rng: pick(rng, (well_formed, damaged, damaged))(rng), __doc__)
