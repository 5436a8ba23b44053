"""``gmmjax reproduce``."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import gmmjax as gj
from gmmjax.cli.options.flags import SWITCH, names_in, panel, refuse
from gmmjax.cli.options.hardware import Hardware, Hosts
from gmmjax.cli.options.output import Output, Report, output_flag
from gmmjax.data.writing import PLOT_SUFFIXES

_flag = panel("Study")
_PAPERS = "shin, dovonon, ditraglia or cheng_liao_shi."


def reproduce(
    *,
    paper: Annotated[str, typer.Argument(metavar="PAPER", help=_PAPERS)],
    table: Annotated[list[str] | None, _flag("Tables to simulate; by default all.", "NUMBERS")] = None,
    figure: Annotated[list[str] | None, _flag("Figures to simulate instead, or 'all'.", "NUMBERS")] = None,
    contents: Annotated[bool, _flag("Only list the tables and figures.", SWITCH, "--list")] = False,
    reps: Annotated[int | None, _flag("Replications; by default the paper's own count.", "N")] = None,
    seed: Annotated[int, _flag("The seed.", "N")] = 0,
    checkpoint: Annotated[str | None, _flag("A folder for finished work; a rerun resumes.", "DIR")] = None,
    output: Output,
    every_cell: Annotated[bool, output_flag("Show every cell, however many.", SWITCH, "--cells")] = False,
    plot: Annotated[
        str | None, output_flag("Draw the figure: .png, .pdf or .svg. Several get their numbers.", "FILE")
    ] = None,
    hardware: Hardware,
    hosts: Hosts,
) -> None:
    """Run a paper's simulations again, and compare each cell with the printed one.

    Examples:
      gmmjax reproduce dovonon --list
      gmmjax reproduce shin --table 5.2 --out cells.csv
      gmmjax reproduce dovonon --table 1 --reps 1000 --checkpoint work
      gmmjax reproduce ditraglia --figure 1 --plot densities.png
    """
    from gmmjax.cli import reproduction
    from gmmjax.papers.catalogue import chosen

    paper = paper.lower().replace("-", "_")
    if contents:
        refuse("cannot go with --list", table=table, figure=figure, plot=plot)
        output.check(None)
        output.deliver(reproduction.contents(paper))
        return
    figures = None
    if figure:
        refuse("cannot go with --figure; run them one after the other", table=table, cells=every_cell)
        figures = chosen("figure", None if figure == ["all"] else names_in(figure), gj.papers.figures(paper))
    else:
        refuse("needs --figure; --list shows them", plot=plot)
    paths = _plot_paths(plot, figures or [])
    if hosts.reports:
        output.check(None, *((path, PLOT_SUFFIXES) for path in paths.values()))
    options: dict[str, Any] = {"checkpoint": checkpoint, **hardware.settings()}
    hosts.join()
    report: Report
    if figures is None:
        found = gj.papers.reproduce(paper, names_in(table) or None, reps, seed, **options)
        report = reproduction.tables(paper, found, reps, seed, every_cell)
    else:
        found = gj.papers.curves(paper, figures, reps, seed, **options)
        report = reproduction.figures(paper, found, reps, seed)
    if hosts.reports:
        output.deliver(report, [(path, partial(_draw, found, name)) for name, path in paths.items()])


def _plot_paths(plot: str | None, figures: list[str]) -> dict[str, str]:
    if plot is None or len(figures) == 1:
        return dict.fromkeys(figures, plot) if plot else {}
    path = Path(plot)
    return {name: str(path.parent / f"{path.stem}-{name}{path.suffix}") for name in figures}


def _draw(curves: Any, figure: str, path: str) -> None:
    gj.papers.plot(curves, figure, path=path)
