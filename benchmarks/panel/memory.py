"""This process's peak memory. It imports nothing that pydynpd's environment lacks."""

import re
from pathlib import Path


def peak_kilobytes():
    """From Linux, or else NaN. ``getrusage`` would report the peak of the parent process too."""
    status = Path("/proc/self/status")
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) if status.exists() else float("nan")
