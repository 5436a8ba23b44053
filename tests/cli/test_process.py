"""What only a process of its own can show."""

import json
import os
import subprocess
import sys

import pytest

from gmmjax.cli import cache

REPORT_IMPORTS = """
import sys
from gmmjax.cli import main
try:
    main()
finally:
    print(*sys.modules, file=sys.stderr)
"""
ENVIRONMENT = {name: value for name, value in os.environ.items() if "_CACHE" not in name}


def process(*arguments, **environment):
    command = [sys.executable, "-c", REPORT_IMPORTS, *map(str, arguments)]
    return subprocess.run(command, env=ENVIRONMENT | environment, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
def test_a_small_selection_compiles_nothing_and_imports_nothing_heavy(sample_files, card_formula, tmp_path):
    finished = process("select", sample_files / "card.csv", card_formula, "--json", XDG_CACHE_HOME=tmp_path)
    assert json.loads(finished.stdout)["score"] == pytest.approx(-0.85140971, abs=1e-8)
    assert "Note: Dropped 794 of 3,010 rows" in finished.stderr
    assert not {"matplotlib", "optax", "scipy.stats", "scipy.optimize"} & set(finished.stderr.split())
    assert not list((tmp_path / "gmmjax").iterdir())


@pytest.mark.slow
def test_select_keeps_its_kernels(sample_files, card_formula, tmp_path):
    process("select", sample_files / "card.csv", card_formula, "--estimator", "cue", XDG_CACHE_HOME=tmp_path)
    assert 1 <= len(list((tmp_path / "gmmjax").iterdir())) <= 4


def test_help_waits_for_neither_jax_nor_pandas(tmp_path):
    finished = process("select", "--help", XDG_CACHE_HOME=tmp_path)
    assert "--criterion" in finished.stdout
    assert not {"jax", "pandas"} & set(finished.stderr.split())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path)})
    (tmp_path / "gmmjax").mkdir(mode=0o700)
    return tmp_path / "gmmjax"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_cache_that_others_can_write_is_not_used(folder):
    folder.chmod(0o777)
    cache.turn_on()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ


def test_the_oldest_kernels_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for age in range(4):
        (folder / f"{age}-cache").write_bytes(b"0123456789")
        os.utime(folder / f"{age}-cache", (100 - age, 100 - age))
    cache.turn_on()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(folder)
    assert sorted(path.name for path in folder.iterdir()) == ["0-cache", "1-cache"]
