"""Write the device functions that a kernel calls into its own text, once each.

No function calls itself, so each can have fixed registers, and thread-local variables for its
parameters. A call notes where to come back to, and jumps.
"""

import itertools
import re
from typing import NamedTuple

_DEFINITION = re.compile(
    r"\.func\s+(?:\((?P<result>[^)]*)\)\s*)?(?P<name>[\w$]+)\s*\((?P<parameters>[^)]*)\)\s*"
    r"\{(?P<body>.*?)\}\s*(?=^(?:\.|\s*\Z))",
    re.DOTALL | re.MULTILINE,
)
# The compiler puts each call in braces of its own, with the declarations of its arguments.
_CALL = re.compile(
    r"\{(?P<before>(?:[^{}]|\{[^{};]*\})*?)call(?:\.uni)?\s+(?:\(retval0\)\s*,)?\s*(?P<name>[\w$]+)"
    r"\s*(?:,\s*\([^)]*\))?\s*;(?P<after>(?:[^{}]|\{[^{};]*\})*)\}"
)
_REGISTER = re.compile(r"%(?:p|rs|r|rd|f|fd)\d+")


class Function(NamedTuple):
    variables: list[str]  # declarations
    body: str


def split_functions(text: str) -> tuple[str, dict[str, Function]]:
    """Return a module's text without its device functions, and those by name."""
    functions = {}
    for number, found in enumerate(_DEFINITION.finditer(text)):
        name = found["name"]
        own = f"{found['result'] or ''},{found['parameters']}", found["body"]
        variables, body = (
            part.replace("func_retval0", f"{name}_result").replace(".param", ".local")
            for part in own
        )
        body = _REGISTER.sub(rf"\g<0>000{number + 1000}", body)
        functions[name] = Function([one for one in variables.split(",") if one.strip()], body)
    return _DEFINITION.sub("", text), functions


def with_functions(body: str, functions: dict[str, Function]) -> str:
    """Return a kernel's body, followed by those of the functions that it reaches."""
    returns: dict[str, list[str]] = {}
    numbers = itertools.count()

    def jump(call: re.Match[str]) -> str:
        name, label = call["name"], f"$back{next(numbers)}"
        labels = returns.setdefault(name, [])
        labels.append(label)
        text = f"{call['before']}mov.u32 {name}_caller, {len(labels) - 1}; bra {name}_start; "
        text = re.sub(r"\.(param|local) [^;]*;", "", f"{text}{label}: {call['after']}")
        text = re.sub(r"\bparam(\d+)", rf"{name}_param_\1", text.replace(".param", ".local"))
        return text.replace("retval0", f"{name}_result")

    text, bodies = _CALL.sub(jump, body), {}
    while waiting := [name for name in returns if name not in bodies]:
        for name in waiting:
            bodies[name] = _CALL.sub(jump, functions[name].body)
    for name, own in bodies.items():
        own = own.replace("ret;", f"brx {name}_caller, {', '.join(returns[name])};")
        text += f"\nret;\n{';'.join([*functions[name].variables, ''])}\n{name}_start:\n{own}"
    return text
