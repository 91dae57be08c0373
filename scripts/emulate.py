"""Run a Python script, or a module with -m, with the emulated GPU present.

Examples:
    python scripts/emulate.py my_script.py --my-option
    python scripts/emulate.py -m gpu_percolation info
"""

import runpy
import sys
from pathlib import Path


def main() -> None:
    """Install the emulator, then hand over as `python SCRIPT` or `python -m MODULE` would."""
    arguments = sys.argv[1:]
    if arguments in ([], ["-m"], ["-h"], ["--help"]):
        print(__doc__)
        sys.exit(0 if arguments[:1] in (["-h"], ["--help"]) else 2)
    sys.path.append(str(Path(__file__).resolve().parent.parent))
    from tests import emulator

    if reason := emulator.missing_requirement():
        sys.exit(f"emulate.py: {reason}")
    emulator.install()
    if arguments[0] == "-m":
        sys.argv, sys.path[0] = arguments[1:], str(Path.cwd())
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        sys.argv, sys.path[0] = arguments, str(Path(arguments[0]).resolve().parent)
        runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
