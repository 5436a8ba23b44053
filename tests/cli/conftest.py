import json
import shutil
from importlib.resources import files
from typing import NamedTuple

import pandas as pd
import pytest

from gmmjax.cli.app import app

STUDY = """import gmmjax as gj

draw = gj.GaussianIV(n=100, pi=[0.5, 0.2, 0, 0], beta=0.1)
procedures = {"all": gj.Estimate(), "rmsc": gj.Select("rmsc")}
grid = {"n": [100, 1000]}
"""


class Finished(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def record(self):
        """Stdout, which must be one strict JSON object."""
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(scope="session")
def sample_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name in ("card.csv", "mroz.csv", "wagepan.csv"):
        (folder / name).write_bytes((files("gmmjax.data") / name).read_bytes())
    pd.read_csv(folder / "card.csv").to_stata(folder / "card.dta", write_index=False)
    (folder / "study.py").write_text(STUDY)
    return folder


@pytest.fixture
def run(sample_files, tmp_path, monkeypatch, capsys):
    """Run a command in this process, in a new folder with the bundled data, card.dta and study.py."""
    shutil.copytree(sample_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GMMJAX_TRACEBACK", raising=False)

    def finished(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            app([*map(str, arguments)], prog_name="gmmjax")
        return Finished(end.value.code, *capsys.readouterr())

    return finished
