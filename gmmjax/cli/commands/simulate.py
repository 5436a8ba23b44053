"""``gmmjax simulate``."""

import contextlib
import os
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import gmmjax as gj
from gmmjax.cli import records
from gmmjax.cli.messages import note
from gmmjax.cli.options.flags import SWITCH, names_in, panel, refuse
from gmmjax.cli.options.hardware import Hardware, Hosts
from gmmjax.cli.options.output import Output, Plot, Report, output_flag
from gmmjax.data.writing import FRAME_SUFFIXES, PLOT_SUFFIXES, write_frame
from gmmjax.errors import InputError, quoted

_flag = panel("Study")
Checkpoint = Annotated[str | None, _flag("A folder for finished work; the same command resumes.", "DIR")]

_REQUIRED = ("draw", "procedures")
_OPTIONAL = ("truth", "grid", "reps", "seed", "measures")


def simulate(
    *,
    file: Annotated[str, typer.Argument(metavar="FILE.py", help="Python code that defines the study.")],
    reps: Annotated[int | None, _flag("Replications; by default the file's, or 1000.", "N")] = None,
    seed: Annotated[int | None, _flag("The seed; by default the file's, or 0.", "N")] = None,
    checkpoint: Checkpoint = None,
    output: Output,
    measure: Annotated[
        list[str] | None, output_flag("Measures to show; the first is plotted.", "NAMES")
    ] = None,
    columns: Annotated[
        str, output_flag("What runs across the table: measure, procedure or an axis of the grid.", "NAME")
    ] = "measure",
    mc_se: Annotated[
        bool, output_flag("Show Monte Carlo errors under the figures.", SWITCH, "--mc-se")
    ] = False,
    decimals: Annotated[int | None, output_flag("Decimal places in the table.", "N", min=0)] = None,
    plot: Plot = None,
    along: Annotated[str | None, output_flag("The axis of the grid to plot along.", "NAME")] = None,
    replications: Annotated[
        str | None, output_flag("Write each replication's result: .csv, .tsv or .parquet.", "FILE")
    ] = None,
    save: Annotated[str | None, output_flag("Save the study, for gmmjax.Study.load.", "FILE")] = None,
    hardware: Hardware,
    hosts: Hosts,
) -> None:
    """Run a Monte Carlo study that a Python file defines.

    The file is run as code. It sets draw and procedures, and may set truth, grid, reps, seed and measures: the arguments of gmmjax.simulate. For example:

      import gmmjax as gj
      draw = gj.GaussianIV(n=100, pi=[0.5, 0.2, 0, 0], beta=0.1)
      procedures = {"all": gj.Estimate(), "rmsc": gj.Select("rmsc")}
      grid = {"n": [100, 1000]}

    Examples:
      gmmjax simulate study.py --reps 10000 --checkpoint work --out figures.csv
      gmmjax simulate study.py --measure coverage --plot coverage.pdf
    """  # noqa: E501
    if plot is None:
        refuse("needs --plot", along=along)
    if hosts.reports:
        output.check(file, (plot, PLOT_SUFFIXES), (replications, FRAME_SUFFIXES), (save, None))
    settings = hardware.settings()
    hosts.join()
    # Whatever the file prints must stay out of the results.
    with contextlib.redirect_stdout(sys.stderr), _running(file) as arguments:
        arguments |= {name: value for name, value in (("reps", reps), ("seed", seed)) if value is not None}
        study = gj.simulate(**arguments, checkpoint=checkpoint, **settings)
    if not hosts.reports:
        return
    measures = names_in(measure) or None
    try:
        table = study.table(measures, columns=columns, mc_se=mc_se, decimals=decimals)
    except InputError as error:  # a mistyped measure or axis shows only after the run; keep the results
        note(error)
        table, measures = study.table(), None
    output.deliver(
        Report([table], study.summary(), records.study_record(study)),
        [
            (save, study.save),
            (replications, lambda path: write_frame(study.replications(), path)),
            (plot, lambda path: study.plot(measure=measures and measures[0], x=along, path=path)),
        ],
    )


@contextlib.contextmanager
def _running(file: str) -> Iterator[dict[str, Any]]:
    """Run the file and give the study's arguments. A fault in its code, now or later, is named by line."""
    path = Path(os.path.abspath(os.path.expanduser(file)))
    if path.suffix.lower() != ".py":
        raise InputError(f"{file!r} is not a .py file. A study is Python code; see 'gmmjax simulate --help'.")
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file!r}: {error.strerror}.") from error
    import jax

    module = sys.modules["__study__"] = types.ModuleType("__study__")
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    try:
        with jax.enable_x64(True):  # otherwise arrays that the file makes would be float32
            exec(compile(source, path, "exec"), vars(module))
        if absent := [name for name in _REQUIRED if name not in vars(module)]:
            raise InputError(f"{file!r} does not define {quoted(absent)}. See 'gmmjax simulate --help'.")
        yield {name: vars(module)[name] for name in (*_REQUIRED, *_OPTIONAL) if name in vars(module)}
    except Exception as error:
        causes = [cause for cause in (error, error.__cause__) if cause]
        steps = [step for cause in causes for step in traceback.extract_tb(cause.__traceback__)]
        lines = [step.lineno for step in steps if step.filename == str(path)]
        if isinstance(error, SyntaxError) and error.filename == str(path):
            raise InputError(f"{file}, line {error.lineno}: {error.msg}.") from error
        if not lines:
            raise
        kind = "" if isinstance(error, gj.GmmjaxError) else f"{type(error).__name__}: "
        raise InputError(f"{file}, line {lines[-1]}: {kind}", error) from error
    finally:
        sys.path.remove(str(path.parent))
