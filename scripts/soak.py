"""Screen a loopback stream that keeps dropping, and watch the process's memory, threads and files.

It reads /proc, so it needs Linux.

Example:
    python scripts/soak.py --minutes 10
"""

import argparse
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).resolve().parent.parent))  # for the tests' scenes and servers

from tests.video import scenes, servers

_SECONDS, _TIMEOUT = 6, 2  # of each connection, and of a stall


def _camera(content: bytes, visits: list[float]) -> Callable[[Any], None]:
    """Send in real time. Then close, cut a packet short, stall, or refuse, in turn."""
    endings = itertools.cycle(["close", "cut", "stall", "refuse"])
    step = len(content) // (10 * _SECONDS) + 1

    def parts() -> Any:
        for start in range(0, len(content), step):
            yield content[start : start + step]
            time.sleep(0.1)
        visits.append(time.monotonic())

    def answer(request: Any) -> None:
        ending = next(endings)
        if ending == "refuse":
            request.send_error(503)
        elif ending == "close":
            request.send_chunks(parts())
        else:
            request.begin()
            request.wfile.writelines(parts())
            request.wfile.write(content[:300])
            time.sleep(2 * _TIMEOUT if ending == "stall" else 0)

    return answer


def _use(process: int) -> tuple[float, int, int]:
    """Return the resident megabytes, the threads and the open files."""
    status = Path(f"/proc/{process}/status").read_text()
    kilobytes, threads = re.findall(r"(?:VmRSS|Threads):\s+(\d+)", status)
    return int(kilobytes) / 1024, int(threads), len(list(Path(f"/proc/{process}/fd").iterdir()))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=int, default=10)
    minutes = parser.parse_args().minutes
    visits: list[float] = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frames = scenes.visits(25 * _SECONDS, [(60, 90)], scenes.view(0, (360, 640)))
        content = scenes.encode(folder / "camera.ts", frames, g=25, bf=0, b=500_000).read_bytes()
        with (
            servers.web_server(_camera(content, visits)) as address,
            (folder / "log").open("w") as log,
        ):
            line = [sys.executable, "-m", "gpu_percolation", "screen", f"http://{address}/"]
            line += [
                "--reconnect",
                "inf",
                "--timeout",
                str(_TIMEOUT),
                "--events",
                f"{name}/events.jsonl",
            ]
            line += ["--clips", f"{name}/clips", "--overlays", f"{name}/overlays"]
            direct = os.environ | {"no_proxy": "127.0.0.1"}
            with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=log, env=direct) as run:
                print("| Minute | Most MB | Most threads | Most open files |\n|---|---|---|---|")
                for minute in range(1, minutes + 1):
                    samples = []
                    for _ in range(60):
                        time.sleep(1)
                        samples.append(_use(run.pid))
                    memory, threads, files = map(max, zip(*samples, strict=True))
                    print(f"| {minute} | {memory:.0f} | {threads} | {files} |", flush=True)
                run.terminate()
        events = len((folder / "events.jsonl").read_text().splitlines())
        gaps = (folder / "log").read_text().count("with a gap")
        clips = len(list(folder.glob("clips/*.mp4")))
        print(f"\n{len(visits)} whole connections, {gaps} gaps, {events} events, {clips} clips")
        print(f"exit status {run.returncode}")


if __name__ == "__main__":
    main()
