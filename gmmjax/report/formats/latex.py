"""A summary as LaTeX that needs only the booktabs package."""

import re
import unicodedata

from gmmjax.report.formats.cells import NUMBER, Column, Grid, Page

_LINE = 78  # letters of \small type across a page with ordinary margins
_LETTERS = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    # After a line break, LaTeX would take these two for options.
    "[": "{[}",
    "*": "{*}",
    "\N{MINUS SIGN}": "$-$",
    "\N{UNION}": r"$\cup$",
    "\N{INFINITY}": r"$\infty$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Xi Pi Sigma Phi Psi Omega lambda Lambda"
)
for _name in _GREEK.split():
    _case = "CAPITAL" if _name.istitle() else "SMALL"
    _LETTERS[unicodedata.lookup(f"GREEK {_case} LETTER {_name.upper().replace('MBD', 'MD')}")] = (
        f"$\\{_name}$"
    )
_ESCAPES = str.maketrans(_LETTERS)


def render(page: Page) -> str:
    lines = [r"% Needs \usepackage{booktabs}.", r"\begin{center}", r"\small"]
    if page.title:
        lines.append(rf"\textbf{{{escape(page.title)}}}\par\nopagebreak\medskip")
    if page.facts:
        names, values = zip(*page.facts, strict=True)
        facts = Grid("", (Column("", names, False), Column("", values, False)))
        lines += [_begin(facts), *(_row(row) for row in facts.rows), r"\end{tabular}\par\medskip"]
    for grid in page.grids:
        lines += _table(grid) if grid.columns else []
    if page.notes:
        notes = (escape(note) + r"\par" for note in page.notes)
        lines += [r"\begin{minipage}{0.95\linewidth}\footnotesize", *notes, r"\end{minipage}"]
    return "\n".join([*lines, r"\end{center}"])


def escape(text: str) -> str:
    r"""Text that LaTeX prints as it stands.

    >>> print(escape("R&D_share"))
    R\&D\_share
    """
    return unicodedata.normalize("NFC", text).translate(_ESCAPES).replace("--", "-{}-")


def _table(grid: Grid, rows_a_page: int = 40) -> list[str]:
    """A tabular cannot break across pages, so a long table becomes several."""
    lines = [escape(grid.title) + r"\par\nopagebreak\smallskip"] if grid.title else []
    rows = grid.rows
    for start in range(0, max(len(rows), 1), rows_a_page):
        lines += [_begin(grid), r"\toprule", _row(tuple(column.header for column in grid.columns))]
        lines += [r"\midrule", *map(_row, rows[start : start + rows_a_page])]
        lines += [r"\bottomrule", r"\end{tabular}\par\medskip"]
    return lines


def _begin(grid: Grid) -> str:
    """The start of a tabular. In one that is too wide, the long text columns wrap."""
    widths = [max(map(len, (column.header, *column.cells))) + 2 for column in grid.columns]
    long = [not column.numeric and width > 24 for column, width in zip(grid.columns, widths, strict=True)]
    left = _LINE - sum(width for width, wraps in zip(widths, long, strict=True) if not wraps)
    share = max(left / _LINE / max(sum(long), 1) - 0.03, 0.22)
    kinds = [
        rf"p{{{share:.2f}\linewidth}}" if wraps and sum(widths) > _LINE else "r" if column.numeric else "l"
        for column, wraps in zip(grid.columns, long, strict=True)
    ]
    return rf"\begin{{tabular}}{{{''.join(kinds)}}}"


def _row(cells: tuple[str, ...]) -> str:
    return " & ".join(_number(text) if NUMBER.fullmatch(text) else escape(text) for text in cells) + r" \\"


def _number(text: str) -> str:
    """A number in math mode, where a minus sign is not a hyphen."""
    text = re.sub(r"e([-+]?\d+)", lambda power: rf"\times 10^{{{int(power[1])}}}", text)
    text = re.sub(r"\*+", lambda stars: f"{{}}^{{{stars[0]}}}", text)
    return "$" + text.replace(",", "{,}").replace("inf", r"\infty").replace("%", r"\%") + "$"
