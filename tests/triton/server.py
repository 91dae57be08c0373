"""Start the Triton server that `make test-triton` unpacks, on 127.0.0.1."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tritonclient.grpc
import tritonclient.http
from tritonclient.utils import np_to_triton_dtype

UNPACKED = Path(sys.prefix, "triton/pytriton/tritonserver")
PROTOCOLS = {"http": tritonclient.http, "grpc": tritonclient.grpc}


def _free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [one.getsockname()[1] for one in sockets]


def _backends(folder):
    """Return a folder of backends, whose stub is the one for this Python."""
    python = shutil.copytree(UNPACKED / "backends", folder / "backends") / "python"
    version = f"{sys.version_info.major}.{sys.version_info.minor}"
    stub = shutil.copy(
        UNPACKED / "python_backend_stubs" / version / "triton_python_backend_stub", python
    )
    Path(stub).chmod(0o755)
    return python.parent


def _environment():
    """The stub embeds the base Python, and takes the packages of the `python3` that is on PATH."""
    libraries = [Path(sys.base_prefix, "lib"), UNPACKED.parents[1] / "nvidia_pytriton.libs"]
    return os.environ | {
        "PYTHONHOME": sys.base_prefix,
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "LD_LIBRARY_PATH": os.pathsep.join(map(str, libraries)),
        "AWS_EC2_METADATA_DISABLED": "true",  # It links a cloud SDK, which must ask nobody.
    }


@dataclass
class Server:
    process: subprocess.Popen
    ports: dict
    log: Path

    def client(self, protocol):
        return PROTOCOLS[protocol].InferenceServerClient(f"127.0.0.1:{self.ports[protocol]}")

    def wait_until_ready(self, seconds=280):
        deadline = time.monotonic() + seconds
        while self.process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), self.client("http") as client:
                if client.is_server_ready():
                    return
            time.sleep(0.2)
        raise RuntimeError(f"Triton did not start:\n{self.log.read_text()}")


def infer(client, model, images):
    """Return the outputs as flat arrays."""
    protocol = PROTOCOLS["grpc" if "grpc" in type(client).__module__ else "http"]
    tensor = protocol.InferInput("images", list(images.shape), np_to_triton_dtype(images.dtype))
    answer = client.infer(model, [tensor.set_data_from_numpy(images)])
    return [np.ravel(answer.as_numpy(name)) for name in ("detected", "size", "p_value")]


@contextlib.contextmanager
def serving(repository, folder, *options):
    """Yield a ready server. `folder` takes its own files."""
    program = UNPACKED / "bin" / "tritonserver"
    if not program.exists():
        raise RuntimeError("the Triton server is not unpacked; run `make test-triton`")
    program.chmod(0o755)
    os.environ["no_proxy"] = "127.0.0.1"  # gRPC would go through a proxy even to this machine.
    ports = dict(zip(("http", "grpc", "metrics"), _free_ports(3), strict=True))
    line = [program, "--model-repository", repository, "--backend-directory", _backends(folder)]
    for name, port in ports.items():
        line += [f"--{name}-address", "127.0.0.1", f"--{name}-port", port]
    line += ["--allow-gpu-metrics", "false", "--exit-timeout-secs", "20", *options]
    with (folder / "log").open("w") as log:
        how = {
            "stdout": log,
            "stderr": log,
            "env": _environment(),
            "start_new_session": True,
        }
        with subprocess.Popen(list(map(str, line)), **how) as process:
            try:
                server = Server(process, ports, folder / "log")
                server.wait_until_ready()
                yield server
            finally:
                process.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(30)
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, 9)  # any stub that is left
