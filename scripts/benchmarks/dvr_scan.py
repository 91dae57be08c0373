"""Run DVR-Scan as its users do. It pins its own OpenCV, so it lives in another environment."""

import os
import re
import shutil
import subprocess
from pathlib import Path

MISSING = "DVR-Scan is left out: install dvr-scan from PyPI, and put it on PATH or in DVR_SCAN"


def program() -> str | None:
    return os.environ.get("DVR_SCAN") or shutil.which("dvr-scan")


def events(path: Path, *options: str) -> list[tuple[float, float]]:
    """Return each event's start and end in seconds."""
    line = [str(program()), "--input", str(path), "--scan-only", "--quiet", *options]
    output = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    stamps = re.findall(r"(\d+):(\d+):([\d.]+)", output)
    times = [3600 * int(hours) + 60 * int(minutes) + float(rest) for hours, minutes, rest in stamps]
    return list(zip(times[::2], times[1::2], strict=True))
