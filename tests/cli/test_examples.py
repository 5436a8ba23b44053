"""The commands in --help and in the manual are true."""

import json
import re
import shlex
from pathlib import Path

import pytest
import typer

from gmmjax.cli.app import app

ROOT = Path(__file__).resolve().parents[2]
MANUAL = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
COMMANDS = typer.main.get_command(app).commands
#: These would spend many seconds compiling. Their flags are checked here, and other tests run their like.
SLOW = ("simulate", "reproduce", "demo", "bootstrap", "split-sample", "ols-or-2sls", "fmsc", "--valid")


def examples_in(text):
    return [
        shlex.split(line) for line in re.findall(r"^ *gmmjax (.*)", text.replace("\\\n", ""), re.MULTILINE)
    ]


def shell_blocks(page):
    return "".join(
        re.findall(r"^```sh\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    )


def parse(name, *arguments):
    with COMMANDS[name].make_context(name, list(arguments)) as context:
        return context.params


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_examples_run(run, name):
    in_help = examples_in(run(name, "--help").out.partition("Examples:")[2])
    assert in_help
    assert {example[0] for example in in_help} == {name}
    in_manual = [
        words for words in examples_in(shell_blocks(ROOT / "docs/command-line.md")) if words[0] == name
    ]
    for example in dict.fromkeys(map(tuple, in_help + in_manual)):
        given = parse(*example)
        if not set(example) & set(SLOW):
            finished = run(*example)
            assert finished.code == 0, finished.err
            assert re.search(r"\d\.\d", finished.out)
            assert all(
                Path(path).stat().st_size for path in [*(given["out"] or ()), given.get("plot")] if path
            )


def test_the_manual_names_every_command_and_only_flags_that_exist():
    flags = {
        flag
        for command in COMMANDS.values()
        for item in command.params
        for flag in item.opts + item.secondary_opts
    }
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", MANUAL)) - flags == {"--help"}
    assert all(f"`{name}`" in MANUAL for name in COMMANDS)


def test_the_demo_gives_a_selection_and_a_study(run):
    finished = run("demo", "--out", "demo.json")
    assert finished.out.count("Selection by RMSC") == finished.out.count("Monte Carlo study") == 1
    assert "-0.94178295" in finished.out
    found = json.loads(Path("demo.json").read_text())["study"]["summary"]
    sizes = [row["value"] for row in found if row["measure"] == "mean_size"]
    assert sizes[-1] == pytest.approx(2, abs=0.05)
