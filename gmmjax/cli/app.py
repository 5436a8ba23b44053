"""The ``gmmjax`` program: its commands, and the groups of options that they share."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from gmmjax.cli.commands.average import average
from gmmjax.cli.commands.bootstrap import bootstrap
from gmmjax.cli.commands.demo import demo
from gmmjax.cli.commands.fit import fit
from gmmjax.cli.commands.fit_sets import fit_sets
from gmmjax.cli.commands.ols_or_2sls import ols_or_2sls
from gmmjax.cli.commands.reproduce import reproduce
from gmmjax.cli.commands.select import select
from gmmjax.cli.commands.simulate import simulate
from gmmjax.cli.commands.split_sample import split_sample
from gmmjax.cli.messages import reporting
from gmmjax.cli.options.flags import SWITCH
from gmmjax.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gmmjax {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, metavar=SWITCH, help="Show the version."
        ),
    ] = False,
) -> None:
    """Choose instruments and moment conditions: 2SLS and GMM on every candidate set.

    Start with 'gmmjax demo'. 'gmmjax COMMAND --help' has a command's options, with examples.
    """


def _register(command: Callable[..., None]) -> None:
    """Add a command. A parameter that is a dataclass stands for a group: a flag for each of its fields."""
    declared = inspect.signature(command).parameters
    groups = {name: item.annotation for name, item in declared.items() if is_dataclass(item.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}  # type: ignore[arg-type]

    def run(**values: Any) -> None:
        with reporting():
            for name, group in groups.items():
                values[name] = group(**{field: values.pop(field) for field in members[name]})  # type: ignore[operator]
            command(**values)

    flags = [flag for name, item in declared.items() for flag in members.get(name, {name: item}).values()]
    run.__signature__ = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])  # type: ignore[attr-defined]
    text, heading, examples = (inspect.getdoc(command) or "").partition("Examples:")

    class WithExamples(TyperCommand):
        def format_help(self, ctx: Any, formatter: Any) -> None:
            super().format_help(ctx, formatter)
            print(heading + examples)  # unwrapped, so that they can be pasted

    # Rich would take a bracket for markup.
    app.command(command.__name__.replace("_", "-"), cls=WithExamples, help=text.replace("[", r"\["))(run)


for _command in (
    fit,
    select,
    average,
    bootstrap,
    split_sample,
    fit_sets,
    ols_or_2sls,
    simulate,
    reproduce,
    demo,
):
    _register(_command)
