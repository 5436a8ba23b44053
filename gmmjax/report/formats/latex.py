"""A summary as LaTeX that needs only the booktabs package, unless its first line names an engine too."""

import re

from gmmjax.report.formats.cells import NUMBER, Column, Grid, Page
from gmmjax.report.formats.latex_letters import beyond_pdflatex, escape

_LINE = 78  # letters of \small type across a page with ordinary margins


def render(page: Page) -> str:
    body = _body(page)
    return f"{_needs(body)}\n{body}"


def _needs(body: str) -> str:
    """A comment for the reader and, where pdflatex would fail, an error that says why."""
    if not (letters := beyond_pdflatex(body)):
        return r"% Needs \usepackage{booktabs}."
    return (
        r"% Needs XeLaTeX or LuaLaTeX, \usepackage{booktabs,fontspec} and a \setmainfont that has "
        f"{' '.join(letters[:20])}{' ...' if letters[20:] else ''}\n"
        r"\ifdefined\Umathchar\else\errmessage{Names in this table need XeLaTeX or LuaLaTeX}\fi"
    )


def _body(page: Page) -> str:
    lines = [r"\begin{center}", r"\small"]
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
