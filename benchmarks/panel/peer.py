"""Run a job in a process of its own, so that its time and its peak memory are its own too."""

import json
import os
import subprocess
from pathlib import Path

PYDYNPD = os.environ.get("PYDYNPD_PYTHON")
NO_PEER = "set PYDYNPD_PYTHON to compare with pydynpd"


def in_process(python, script, **job):
    command = [python, str(Path(__file__).with_name(script))]
    return json.loads(
        subprocess.run(command, input=json.dumps(job), stdout=subprocess.PIPE, text=True, check=True).stdout
    )


def pydynpd(file, identifiers, commands):
    """Each command's ``seconds``, ``slopes`` and ``j_stat`` under ``fits``, and the peak ``kilobytes``."""
    return in_process(PYDYNPD, "pydynpd_side.py", file=str(file), identifiers=identifiers, commands=commands)
