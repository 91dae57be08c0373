"""The C++ for each PTX instruction. An unknown opcode or modifier is an error."""

import re

from .ptx import Instruction, UnsupportedPtxError

# In these formulas T is the instruction's type, and {0}, {1}, ... are its sources read as T.
_INTEGER = {
    "add": "(u64){0} + (u64){1}",
    "sub": "(u64){0} - (u64){1}",
    "mul.lo": "(u64){0} * (u64){1}",
    "mul.hi": "high_product({0}, {1})",
    "mad.lo": "(u64){0} * (u64){1} + (u64){2}",
    "mad.hi": "(u64)high_product({0}, {1}) + (u64){2}",
    "div": "quotient({0}, {1})",
    "rem": "modulo({0}, {1})",
    "neg": "-(u64){0}",
    "abs": "{0} < 0 ? -(u64){0} : (u64){0}",
    "min": "smaller({0}, {1})",
    "max": "larger({0}, {1})",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "shl": "shift_left({0}, (u32){1})",
    "shr": "shift_right({0}, (u32){1})",
    "shf.l.wrap": "((u64){1} << 32 | {0}) << ({2} & 31) >> 32",
    "shf.r.wrap": "((u64){1} << 32 | {0}) >> ({2} & 31)",
    "shf.l.clamp": "((u64){1} << 32 | {0}) << smaller({2}, 32u) >> 32",
    "shf.r.clamp": "((u64){1} << 32 | {0}) >> smaller({2}, 32u)",
    "popc": "__builtin_popcountll({0})",
    "clz": "leading_zeros({0})",
    "brev": "reverse_bits({0})",
    "bfind": "find_top_bit({0}, false)",
    "bfind.shiftamt": "find_top_bit({0}, true)",
    "bfe": "extract_bits({0}, {1} & 255, {2} & 255)",
    "bfi": "insert_bits({0}, {1}, {2} & 255, {3} & 255)",
    "prmt": "permute_bytes({0}, {1}, {2})",
    "lop3": "truth_table({0}, {1}, {2}, {3})",
}
_FLOAT = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "(sizeof(T) == 4 ? __builtin_fmaf({0}, {1}, {2}) : __builtin_fma({0}, {1}, {2}))",
    "neg": "-{0}",
    "abs": "__builtin_fabs({0})",
    "min": "smaller({0}, {1})",
    "max": "larger({0}, {1})",
    "copysign": "__builtin_copysign({1}, {0})",
    "rcp": "1 / {0}",
    "sqrt": "__builtin_sqrt({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2({0})",
    "lg2": "__builtin_log2({0})",
}
_PREDICATE = {"and": "{0} && {1}", "or": "{0} || {1}", "xor": "{0} != {1}", "not": "!{0}"}
_COMPARISONS = {
    "eq": "a == b",
    "ne": "a < b || a > b",
    "lt": "a < b",
    "le": "a <= b",
    "gt": "a > b",
    "ge": "a >= b",
    "equ": "!(a < b || a > b)",
    "neu": "a != b",
    "ltu": "!(a >= b)",
    "leu": "!(a > b)",
    "gtu": "!(a <= b)",
    "geu": "!(a < b)",
    "num": "a == a && b == b",
    "nan": "a != a || b != b",
}
_ATOMICS = {
    "add": "old + {0}",
    "min": "smaller(old, {0})",
    "max": "larger(old, {0})",
    "and": "old & {0}",
    "or": "old | {0}",
    "xor": "old ^ {0}",
    "exch": "{0}",
    "cas": "old == {0} ? {1} : old",
}
_ROUNDING_MODES = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_SPACES = {"global": "global", "shared": "shared", "local": "local", "param": "param"}
_SPACES["const"] = "constant"
# Caching hints and orderings mean nothing on a sequentially consistent machine.
_HINTS = {"ca", "cg", "cs", "relaxed", "acquire", "release", "acq_rel", "cta", "gpu", "sys"}


def statement_for(instruction: Instruction, frame) -> str:
    """Return C++ statements that carry out the instruction on the frame's registers."""
    try:
        emitter = _Emitter(instruction, frame)
        code = getattr(emitter, f"emit_{instruction.opcode}", emitter.arithmetic)()
    except KeyError as unknown:
        raise UnsupportedPtxError(f"instruction `{instruction.text}`: {unknown}") from None
    if unused := [modifier for modifier in emitter.modifiers if modifier not in _HINTS]:
        raise UnsupportedPtxError(f"instruction `{instruction.text}`: modifiers {unused}")
    return code


def _storage(ptx_type: str) -> str:
    return {"pred": "bool", "f16": "u16"}.get(ptx_type, ptx_type.replace("b", "u"))


def _elements(operand: str) -> list[str]:
    return re.findall(r"[^{},\s]+", operand)


class _Emitter:
    def __init__(self, instruction: Instruction, frame):
        self.frame, self.opcode, self.operands = frame, instruction.opcode, instruction.operands
        self.types = [m for m in instruction.modifiers if re.fullmatch(r"[bsuf]\d+|pred", m)]
        self.modifiers = [m for m in instruction.modifiers if m not in self.types]
        self.type = self.types[-1] if self.types else "b32"
        self.ftz = self.take("ftz")

    def take(self, *choices: str) -> str | None:
        """Consume one of these modifiers, if the instruction has it."""
        found = next((modifier for modifier in self.modifiers if modifier in choices), None)
        if found:
            self.modifiers.remove(found)
        return found

    def read(self, operand: str, ptx_type: str | None = None) -> str:
        ptx_type = ptx_type or self.type
        value = f"get<{_storage(ptx_type)}>({self.frame.slot(operand)})"
        if ptx_type == "f16":
            return f"from_half({value})"
        return f"flush({value})" if self.ftz and ptx_type == "f32" else value

    def write(self, operand: str, value: str, ptx_type: str | None = None) -> str:
        ptx_type = ptx_type or self.type
        if ptx_type == "f16":
            value = f"to_half({value})"
        elif self.ftz and ptx_type == "f32":
            value = f"flush<f32>({value})"
        return f"{self.frame.slot(operand)} = put<{_storage(ptx_type)}>({value});"

    def round(self, value: str, ptx_type: str) -> str:
        self.take("rn", "approx", "full")
        if mode := self.take(*_ROUNDING_MODES):
            value = f"rounded({_ROUNDING_MODES[mode]}, [&] {{ return ({ptx_type})({value}); }})"
        return f"saturate({value})" if self.take("sat") else value

    def arithmetic(self) -> str:
        target, *sources = self.operands
        values = [self.read(source) for source in sources]
        if self.type == "pred":
            return self.write(target, _PREDICATE[self.opcode].format(*values))
        if self.type[0] == "f":
            value = self.round(_FLOAT[self.opcode].format(*values), self.type)
            return f"using T = {self.type}; {self.write(target, value)}"
        if self.opcode in ("mul", "mad") and self.take("wide"):
            wide = f"{self.type[0]}{2 * int(self.type[1:])}"
            addend = self.read(sources[2], wide) if self.opcode == "mad" else "0"
            return self.write(target, f"(u64){values[0]} * (u64){values[1]} + {addend}", wide)
        name, self.modifiers = ".".join([self.opcode, *self.modifiers]), []
        return self.write(target, _INTEGER[name].format(*values))

    def emit_mov(self) -> str:
        targets, sources = (_elements(operand) for operand in self.operands)
        if len(targets) == len(sources) == 1:
            return f"{self.frame.slot(targets[0])} = {self.frame.slot(sources[0])};"
        width = int(self.type[1:]) // max(len(targets), len(sources))
        if len(targets) == 1:
            parts = (
                f"(u64){self.read(s, f'b{width}')} << {i * width}" for i, s in enumerate(sources)
            )
            return self.write(targets[0], " | ".join(parts), "b64")
        parts = (self.write(t, f"whole >> {i * width}", f"b{width}") for i, t in enumerate(targets))
        return f"u64 whole = {self.frame.slot(sources[0])}; {' '.join(parts)}"

    def emit_cvta(self) -> str:
        self.take("to"), self.take(*_SPACES)  # An address is the same in every space.
        return self.emit_mov()

    def emit_cvt(self) -> str:
        target_type, source_type = self.types
        value = self.read(self.operands[1], source_type)
        if whole := self.take(*_TO_WHOLE):
            value = f"__builtin_{_TO_WHOLE[whole]}({value})"
        if target_type[0] == "f":
            value = self.round(value, target_type)
        elif source_type[0] == "f":
            value = f"clamp_to_integer<{target_type}>({value})"
        return self.write(self.operands[0], value, target_type)

    def emit_selp(self) -> str:
        target, if_true, if_false, condition = map(self.frame.slot, self.operands)
        return f"{target} = {condition} ? {if_true} : {if_false};"

    def emit_setp(self) -> str:
        target, a, b = self.operands[:3]
        outcome = f"({_COMPARISONS[self.take(*_COMPARISONS)]})"
        if combine := self.take("and", "or", "xor"):
            outcome = _PREDICATE[combine].format(outcome, self.read(self.operands[3], "pred"))
        return f"auto a = {self.read(a)}, b = {self.read(b)}; {self.write(target, outcome, 'pred')}"

    def locate(self, operand: str, count: int, access: str) -> str:
        """Declare `at`, the checked host address of a memory operand."""
        base, _, offset = operand.strip("[] ").partition("+")
        space = _SPACES.get(self.take(*_SPACES), "generic")
        address = f"{self.frame.slot(base.strip())} + {offset or 0}ll"
        if space == "shared":
            address = f"(u32)({address})"
        storage = _storage(self.type)
        if self.take("volatile", "relaxed", "acquire", "release") and access != "atomic":
            access = f"volatile_{access}"
        # Another thread may go first wherever it could write what this one touches.
        private = space in ("local", "param", "constant") or self.take("nc")
        switch = "" if private else self.frame.pause("preempted")
        return (
            f"{switch} auto at = ({storage}*)t.reach(t, {address}, {count} * sizeof({storage}), "
            f"Space::{space}, Access::{access}, {self.frame.site});"
        )

    def emit_ld(self) -> str:
        self.take("v2", "v4")
        targets = [self.frame.slot(target) for target in _elements(self.operands[0])]
        loads = " ".join(f"{target} = put(at[{i}]);" for i, target in enumerate(targets))
        return self.locate(self.operands[1], len(targets), "load") + loads

    def emit_st(self) -> str:
        self.take("v2", "v4")
        sources = _elements(self.operands[1])
        stores = " ".join(f"at[{i}] = {self.read(source)};" for i, source in enumerate(sources))
        return self.locate(self.operands[0], len(sources), "store") + stores

    def emit_red(self) -> str:
        address, *sources = self.operands
        update = _ATOMICS[self.take(*_ATOMICS)].format(*map(self.read, sources))
        return f"{self.locate(address, 1, 'atomic')} auto old = *at; *at = {update};"

    def emit_atom(self) -> str:
        target, *self.operands = self.operands
        return self.emit_red() + self.write(target, "old")

    def rendezvous(self, reason: str, mask: str, offered: str) -> str:
        self.take("sync"), self.take("aligned")
        return (
            f"t.mask = {self.frame.slot(mask)}; t.offered = {offered}; {self.frame.pause(reason)}"
        )

    def emit_bar(self) -> str:
        if self.take("warp"):
            return self.rendezvous("ballot", self.operands[0], "0") + "++t.warp_barriers;"
        if not self.take("red"):
            (barrier,) = self.operands
            return self.rendezvous("barrier", barrier, "0")
        target, barrier, vote = self.operands
        kind = self.take("popc", "or", "and")
        negate = "!" if kind == "and" else ""
        wait = self.rendezvous("barrier", barrier, negate + self.frame.slot(vote))
        return wait + self.write(target, f"{negate}t.received")

    emit_barrier = emit_bar

    def emit_vote(self) -> str:
        target, vote, mask = self.operands
        negate = {"ballot": "", "any": "", "all": "!"}[self.take("ballot", "any", "all")]
        wait = self.rendezvous("ballot", mask, negate + self.frame.slot(vote))
        return wait + self.write(target, f"{negate}t.received")

    def emit_match(self) -> str:
        target, value, mask = self.operands
        reason = {("any", "b32"): "match"}[self.take("any"), self.type]
        return self.rendezvous(reason, mask, self.read(value)) + self.write(target, "t.received")

    def emit_shfl(self) -> str:
        targets, value, operand, control, mask = self.operands
        target, _, in_range = targets.partition("|")
        mode = self.take("up", "down", "bfly", "idx")
        source = (
            f"shuffle_source(Shuffle::{mode}, t.lane, {self.read(operand)}, {self.read(control)})"
        )
        return (
            f"t.source_lane = {source} < 0 ? t.lane : {source};"
            + self.rendezvous("shuffle", mask, self.read(value))
            + (self.write(in_range, f"{source} >= 0", "pred") if in_range else "")
            + self.write(target, "t.received")
        )

    def emit_activemask(self) -> str:
        return self.write(self.operands[0], "1u << t.lane")  # Lanes here never run converged.

    def emit_membar(self) -> str:
        self.take("gl", "sc")
        return self.frame.pause("preempted")

    emit_fence = emit_membar

    def emit_bra(self) -> str:
        self.take("uni")
        return f"goto {self.operands[0]};"

    def emit_brx(self) -> str:
        index, *labels = self.operands
        cases = " ".join(f"case {number}: goto {label};" for number, label in enumerate(labels))
        return f"switch ({self.frame.slot(index)}) {{ {cases} }}"

    def emit_ret(self) -> str:
        return "return Pause::exited;"

    emit_exit = emit_ret

    def emit_trap(self) -> str:
        return "return Pause::trapped;"
