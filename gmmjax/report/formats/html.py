"""A summary as HTML, for notebooks and web pages."""

import html

from gmmjax.report.formats.cells import Grid, Page

_TABLE = '<table style="border-collapse:collapse;margin:0.6em 0;font-variant-numeric:tabular-nums">'
_RULE = ";border-bottom:1px solid"


def render(page: Page) -> str:
    # The two extra classes keep a notebook from typesetting what lies between dollar signs.
    parts = ['<div class="gmmjax tex2jax_ignore mathjax_ignore">']
    if page.title:
        parts.append(f"<p><strong>{_escape(page.title)}</strong></p>")
    if page.facts:
        rows = (f"<tr>{_cell('th', name)}{_cell('td', value)}</tr>" for name, value in page.facts)
        parts += [_TABLE, *rows, "</table>"]
    for grid in page.grids:
        parts += _table(grid)
    parts += [f'<p style="font-size:90%;max-width:60em">{_escape(note)}</p>' for note in page.notes]
    return "\n".join([*parts, "</div>"])


def document(title: str, body: str) -> str:
    """A page that stands on its own."""
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8"><title>{html.escape(title)}'
        f'</title></head>\n<body style="font-family:sans-serif">\n{body}\n</body>\n</html>'
    )


def _table(grid: Grid) -> list[str]:
    caption = f'<caption style="text-align:left;caption-side:top">{_escape(grid.title)}</caption>'
    header = "".join(_cell("th", column.header, column.numeric, _RULE) for column in grid.columns)
    rows = (
        "".join(
            _cell("th" if column.is_label else "td", text, column.numeric)
            for text, column in zip(row, grid.columns, strict=True)
        )
        for row in grid.rows
    )
    return [
        _TABLE + (caption if grid.title else ""),
        f"<thead><tr>{header}</tr></thead><tbody>",
        *(f"<tr>{row}</tr>" for row in rows),
        "</tbody></table>",
    ]


def _cell(tag: str, text: str, numeric: bool = False, style: str = "") -> str:
    side = "right" if numeric else "left"
    return f'<{tag} style="text-align:{side};padding:0.15em 0.6em{style}">{_escape(text)}</{tag}>'


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")
