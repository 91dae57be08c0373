"""`basins.py`, compiled for the CPU: its definition is already a plain loop."""

from numba.extending import register_jitable

from ..._runtime.cpu.jit import compiled
from .. import basins

register_jitable(basins.root)
flood = compiled(basins.flood)
