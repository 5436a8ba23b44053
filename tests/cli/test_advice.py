import ast
import copy
import pickle
import re
import warnings
from pathlib import Path

import pandas as pd
import pytest
import typer

import gmmjax as gj
from gmmjax.cli.advice import in_flags
from gmmjax.cli.app import app
from gmmjax.errors import InputError, Message, Option, Spelled, StorageError

PACKAGE = Path(gj.__file__).parent
COMMANDS = typer.main.get_command(app).commands.values()
FLAGS = {
    flag
    for command in COMMANDS
    for parameter in command.params
    for flag in (*parameter.opts, *parameter.secondary_opts)
}
#: Advice on Python that the user wrote, where a flag of the same name means something else.
PYTHON_ONLY = ("replications=True", "figure=...", "C(..., levels=...)", "resumes with cov=")
ADVICE = Message("Give ", Option("max_size", 3), " or ", Spelled("Nested()", "--nested"), ".")


def flag_of(keyword):
    return "--" + keyword.replace("_", "-")


def faults(source):
    """Keywords that have a flag but stand in plain text, and options that have none."""
    nodes = list(ast.walk(ast.parse(source)))
    calls = [node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    exempt = [node.value for node in nodes if isinstance(node, ast.Expr)]
    exempt += [part for call in calls if call.func.id == "Spelled" for part in ast.walk(call.args[0])]
    reprs = [node for node in nodes if isinstance(node, ast.FunctionDef) and node.name == "__repr__"]
    exempt += [part for node in reprs for part in ast.walk(node)]
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in exempt:
            for keyword in re.findall(r"\b(\w+)=(?!=)", node.value):
                if flag_of(keyword) in FLAGS and not any(text in node.value for text in PYTHON_ONLY):
                    yield f"line {node.lineno}: write {keyword}= as an Option"
    for call in calls:
        texts = [part.value for part in call.args if isinstance(part, ast.Constant)]
        if call.func.id == "Option" and isinstance(call.args[0], ast.Constant):
            named = [flag_of(texts[0])]
        else:
            named = re.findall(r"--[\w-]+", texts[-1]) if call.func.id == "Spelled" and texts else []
        yield from (f"line {call.lineno}: no command has {flag}" for flag in named if flag not in FLAGS)


def test_no_message_names_a_flags_keyword_in_plain_text():
    library = [path for path in PACKAGE.rglob("*.py") if not {"cli", "formats"} & set(path.parts[-3:])]
    assert [f"{path.name}, {fault}" for path in library for fault in faults(path.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    "source", ["raise E(f'Use cov={x}.')", "note = 'See Subsets(keep=...).'", "Option('colour')"]
)
def test_that_check_can_fail(source):
    assert len(list(faults(source))) == 1


@pytest.mark.parametrize(
    "carry",
    [
        lambda advice: "" + advice * True + "",
        lambda advice: InputError(StorageError(advice)),
        lambda advice: pickle.loads(pickle.dumps(InputError(advice))),
        lambda advice: pickle.loads(pickle.dumps(StorageError(advice))),
        lambda advice: str(InputError(*advice.parts)),
        lambda advice: gj.Summary._of("", {}, [], [advice])._pages[0].notes[0],
        copy.deepcopy,
    ],
)
def test_options_survive(carry):
    assert str(carry(ADVICE)) == "Give max_size=3 or Nested()."
    assert in_flags(carry(ADVICE)) == "Give --max-size 3 or --nested."


def test_a_warning_keeps_its_options():
    with pytest.warns(UserWarning, match="max_size=3") as caught:
        warnings.warn(ADVICE, stacklevel=1)
    assert in_flags(caught[0].message) == "Give --max-size 3 or --nested."


def test_a_users_own_names_are_left_alone(run):
    pd.read_csv("card.csv").rename(columns={"nearc4": "my time=4"}).to_csv("odd.csv")
    finished = run("fit", "odd.csv", "lwage ~ [educ ~ `my time=4`]", "--moments", "summary()")
    assert "'summary()'" in finished.err
    assert "'my time=4'" in finished.err
