"""Parse PTX text into kernels, variables and instructions."""

import re
from dataclasses import dataclass, field

from .calls import split_functions, with_functions


class UnsupportedPtxError(Exception):
    """The PTX uses something that the emulator does not implement."""


@dataclass
class Variable:
    space: str
    name: str
    type: str
    size: int | None  # None for dynamic shared memory
    initial: bytes = b""


@dataclass
class Instruction:
    text: str
    guard: str | None
    opcode: str
    modifiers: list[str]
    operands: list[str]


@dataclass
class Entry:
    name: str
    parameters: list[Variable]
    variables: list[Variable] = field(default_factory=list)
    body: list[Instruction | str] = field(default_factory=list)  # a str is a label


_VARIABLE = re.compile(
    r"\.(?P<space>param|shared|local|const|global)\s+(?:\.align\s+\d+\s+)?\.(?P<type>[bsuf]\d+)\s+"
    r"(?:\.ptr\s+(?:\.\w+\s+)?\.align\s+\d+\s+)?(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?"
    r"(?:\s*=\s*(?P<initial>[^;]*))?"
)
_ENTRY = re.compile(r"\.entry\s+([\w$]+)\s*\(([^)]*)\)[^{]*\{")
_STATEMENT = re.compile(r"[\s{}]*(?:(?P<label>[\w$]+):(?!:)|(?P<text>[^;]+);)")
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")


def parse(text: str) -> list[Entry]:
    """Return the module's kernels, each with the module-level variables that it names."""
    text = re.sub(r"//.*|^\s*\.(loc|file)\s.*", "", text, flags=re.MULTILINE)
    text, functions = split_functions(text)
    entries, outside, position = [], "", 0
    while header := _ENTRY.search(text, position):
        outside += text[position : header.start()]
        position = _closing_brace(text, header.end())
        body = with_functions(text[header.end() : position], functions)
        entry = Entry(header[1], [_variable(match) for match in _VARIABLE.finditer(header[2])])
        names = set(re.findall(r"[\w$]+", body))
        entry.variables = [_variable(m) for m in _VARIABLE.finditer(outside) if m["name"] in names]
        _parse_body(body, entry)
        entries.append(entry)
    return entries


def _closing_brace(text: str, start: int) -> int:
    depth = 1
    for brace in re.compile(r"[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return brace.start()
    raise UnsupportedPtxError("a kernel has no closing brace")


def _variable(match: re.Match[str]) -> Variable:
    width = int(match["type"][1:]) // 8
    size = None if match["count"] == "" else width * int(match["count"] or 1)
    values = re.findall(r"-?\w+", match["initial"] or "")
    initial = b"".join((literal(value) % 256**width).to_bytes(width, "little") for value in values)
    return Variable(match["space"], match["name"], match["type"], size, initial)


def literal(text: str) -> int:
    """Return the bits of an integer or of a hexadecimal float such as 0f3F800000."""
    if text[:2].lower() in ("0f", "0d"):
        return int(text[2:], 16)
    return int(text.rstrip("U"), 0)


def _parse_body(body: str, entry: Entry) -> None:
    position = 0
    while statement := _STATEMENT.match(body, position):
        position = statement.end()
        if statement["label"]:
            entry.body.append(statement["label"])
            continue
        text = " ".join(statement["text"].split())
        if declared := _VARIABLE.match(text):
            entry.variables.append(_variable(declared))
        elif not text.startswith((".reg", ".pragma")):
            guard, name, rest = re.fullmatch(r"(?:@(\S+) )?([\w.:]+) ?(.*)", text).groups()
            opcode, *modifiers = name.split(".")
            entry.body.append(Instruction(text, guard, opcode, modifiers, _OPERAND.findall(rest)))
