"""An emulated GPU: real CuPy and NVRTC on top, and the resulting PTX executed on the CPU.

It shows nothing about GPU speed, machine code, weak memory ordering or a real driver.
docs/architecture.md describes its parts.
"""

from .api import machine
from .build import missing_requirement
from .standin import install

__all__ = ["install", "machine", "missing_requirement"]
