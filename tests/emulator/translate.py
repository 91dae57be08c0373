"""Turn parsed PTX kernels into C++ functions that can pause and resume."""

import re

from .instructions import statement_for
from .ptx import Entry, Instruction, UnsupportedPtxError, Variable, literal

_SEGMENT_BITS = 20
_SPACES = {"const": "constant", "global": "constant"}
_SPECIAL_REGISTERS = {
    "%laneid": "t.lane",
    "%warpid": "(t.index / 32)",
    "%lanemask_lt": "((1u << t.lane) - 1)",
    "WARP_SZ": "32",
}


def translate(entries: list[Entry]) -> str:
    """Return C++ that exports one `Kernel` structure per entry, as kernel_<name>."""
    return '#include "arithmetic.hpp"\n' + "".join(Frame(entry).source() for entry in entries)


def pack(variables: list[Variable]) -> tuple[dict[str, int], int]:
    """Give each variable a 16-byte-aligned offset; return the offsets and the total size."""
    offsets, end = {}, 0
    for variable in sorted(variables, key=lambda variable: variable.size is None):
        offsets[variable.name] = end
        end += -(-(variable.size or 0) // 16) * 16
    return offsets, end


class Frame:
    """The registers, variables and resumption points of one kernel."""

    def __init__(self, entry: Entry):
        self.entry = entry
        self.variables = entry.parameters + entry.variables
        self.addresses = {v.name: (i + 1) << _SEGMENT_BITS for i, v in enumerate(self.variables)}
        self.registers: dict[str, int] = {}
        self.pauses = 0
        self.site = 0

    def slot(self, operand: str) -> str:
        """Return the operand's 64 bits as a C++ expression; a register can be assigned to."""
        if operand.startswith("!"):
            return f"!{self.slot(operand[1:])}"
        if operand in self.addresses:
            return f"{self.addresses[operand]}ull"
        if operand in _SPECIAL_REGISTERS:
            return _SPECIAL_REGISTERS[operand]
        if axis := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", operand):
            return f"t.{axis[1]}[{'xyz'.index(axis[2])}]"
        if re.match(r"-?\d", operand):
            return f"{literal(operand) % 2**64}ull"
        if not re.fullmatch(r"%[a-z]+\d+|[A-Za-z_]\w*|%te?mp\w*", operand):
            raise UnsupportedPtxError(f"operand {operand}")
        return f"r[{self.registers.setdefault(operand, len(self.registers))}]"

    def pause(self, reason: str) -> str:
        """Return C++ that hands control to the scheduler and continues when resumed."""
        self.pauses += 1
        return f"t.resume_at = {self.pauses}; return Pause::{reason}; resume_{self.pauses}:;"

    def _body(self) -> list[str]:
        lines, uncharged = [], 0
        for site, item in enumerate(self.entry.body):
            self.site = site
            uncharged += isinstance(item, Instruction)
            if uncharged and (
                isinstance(item, str) or item.opcode in ("bra", "brx", "ret", "exit")
            ):
                lines.append(f"if ((*t.budget -= {uncharged}) < 0) return Pause::over_budget;")
                lines.append(f"if (t.issue) t.issue(t, {site}, {uncharged});")
                uncharged = 0
            if isinstance(item, str):
                lines.append(f"{item}:;")
            else:
                guard = f"if ({self.slot(item.guard)}) " if item.guard else ""
                lines.append(f"{guard}{{ {statement_for(item, self)} }}  // {item.text}")
        return lines

    def source(self) -> str:
        body = "\n  ".join(self._body())
        cases = " ".join(f"case {i}: goto resume_{i};" for i in range(1, self.pauses + 1))
        spaces = {v.name: _SPACES.get(v.space, v.space) for v in self.variables}
        offsets, totals = {}, {}
        for space in ("param", "shared", "local", "constant"):
            placed, totals[space] = pack([v for v in self.variables if spaces[v.name] == space])
            offsets |= placed
        constants = bytearray(totals["constant"] + 1)
        segments = ""
        for v in self.variables:
            constants[offsets[v.name] : offsets[v.name] + len(v.initial)] = v.initial
            segments += (
                f"{{Space::{spaces[v.name]}, {offsets[v.name]}, {v.size or 'DYNAMIC_SIZE'}}},"
            )
        name = self.entry.name
        return f"""
static Pause resume_{name}(Thread& t) {{
  u64* __restrict r = t.registers;
  switch (t.resume_at) {{ {cases} }}
  {body}
  return Pause::exited;
}}
static const Segment segments_{name}[] = {{{segments} {{}}}};
alignas(16) static const u8 constants_{name}[] = {{{",".join(map(str, constants))}}};
extern "C" const Kernel kernel_{name} = {{
    resume_{name}, {len(self.registers)}, {totals["shared"]}, {totals["local"]},
    {len(self.variables)}, segments_{name}, constants_{name}}};
"""
