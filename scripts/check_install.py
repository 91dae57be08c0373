"""Install the package outside the checkout, with no extras, and use it as a stranger would.

Examples:
    python scripts/check_install.py
    python scripts/check_install.py --source sdist git --python python3.13
"""

import argparse
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_PROBE = """
import pathlib, sys, numpy, gpu_percolation
kernels = pathlib.Path(gpu_percolation.__file__).parent / "kernels"
assert sorted(path.name for path in kernels.glob("*/*")) == sys.argv[1:], "kernels are missing"
assert (kernels.parent / "py.typed").exists()
image = numpy.random.default_rng(0).normal(0, 1, (64, 64))
image[10:40, 10:40] += 1
assert gpu_percolation.detect(image, adaptive=True).detected
numpy.save("image.npy", image)
"""


def run(*command: object, cwd: Path) -> str:
    environment = os.environ | {"XDG_CACHE_HOME": str(cwd / "cache")}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, stdout=subprocess.PIPE, text=True
    )
    if done.returncode:
        sys.exit(f"failed: {command}\n{done.stdout}")
    return done.stdout


def set_writable(folder: Path, writable: bool) -> None:
    for path in [folder, *folder.rglob("*")]:
        mode = path.stat().st_mode
        path.chmod(mode | stat.S_IWUSR if writable else mode & ~0o222)


def check(source: str, python: str, folder: Path) -> None:
    requirement: object = f"git+{ROOT.as_uri()}"
    if source != "git":
        run(sys.executable, "-m", "build", f"--{source}", "--outdir", "dist", ROOT, cwd=folder)
        (requirement,) = (folder / "dist").iterdir()
    run(python, "-m", "venv", "venv", cwd=folder)
    programs = folder / "venv" / "bin"
    subprocess.run(
        [programs / "python", "-m", "pip", "install", "--quiet", requirement], check=True
    )
    (package,) = folder.glob("venv/lib/*/site-packages/gpu_percolation")
    set_writable(package, False)
    try:
        run(
            programs / "python",
            "-c",
            _PROBE,
            *sorted(path.name for path in ROOT.glob("kernels/*/*")),
            cwd=folder,
        )
        run(programs / "gpu-percolation", "demo", cwd=folder)
        rows = run(
            programs / "gpu-percolation",
            "detect",
            "image.npy",
            "--sigma",
            1,
            "--format",
            "csv",
            cwd=folder,
        )
    finally:
        set_writable(package, True)
    if "image.npy,0,true" not in rows or not (folder / "demo.png").exists():
        sys.exit(f"the installed {source} gave a wrong answer:\n{rows}")
    print(f"{source}: works on {run(programs / 'python', '--version', cwd=folder).strip()}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--source", nargs="+", choices=("wheel", "sdist", "git"), default=["wheel"])
    parser.add_argument("--python", default=sys.executable)
    options = parser.parse_args()
    for source in options.source:
        with tempfile.TemporaryDirectory() as folder:
            check(source, options.python, Path(folder))


if __name__ == "__main__":
    main()
