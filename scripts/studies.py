"""Regenerate the tables of false-alarm rates and of power in the manual.

Examples:
    python scripts/studies.py level power
    python scripts/studies.py adaptive hard other large
    GPU_PERCOLATION_TEST_DATA=samples python scripts/studies.py textures outlines clips
"""

import argparse
import importlib
import sys
from pathlib import Path

_MODULES = {
    "level": "exact",
    "power": "exact",
    "adaptive": "camera_noise",
    "hard": "camera_noise",
    "other": "camera_noise",
    "large": "camera_noise",
    "textures": "real_files",
    "outlines": "real_files",
    "clips": "video",
    "promise": "video",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="+", choices=_MODULES)
    parser.add_argument("--trials", type=int, default=1000)
    options = parser.parse_args()
    sys.path.append(str(Path(__file__).resolve().parent.parent))  # for the tests' cameras
    for name in options.tables:
        getattr(importlib.import_module(f"study.{_MODULES[name]}"), name)(options.trials)


if __name__ == "__main__":
    main()
