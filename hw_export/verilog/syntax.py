"""Pieces of Verilog-2001 text: sized literals, wrapped lists, safe comments and whole modules."""

import json
import re
from collections.abc import Iterable, Sequence

MAX_VECTOR_BITS = 65_536  # the least that IEEE 1364 lets a tool support
LITERAL_BITS = 256  # Icarus cannot scan very long tokens
COLUMNS = 110
# The design has no delays, but some simulators refuse a mix of modules with and without a time scale.
TIMESCALE = "`timescale 1ns / 1ps"


def decimal(value: int, bits: int) -> str:
    return f"{bits}'d{value % (1 << bits)}"


def signed(value: int, bits: int) -> str:
    return f"{'-' * (value < 0)}{decimal(abs(value), bits)}"


def trailing_zeros(value: int, most: int) -> int:
    return min((value & -value).bit_length() - 1, most) if value else most


def hexadecimal(value: int, bits: int) -> str:
    """Return a sized literal, in pieces if it is long."""
    pieces = []
    for low in range(0, bits, LITERAL_BITS):
        width = min(LITERAL_BITS, bits - low)
        pieces.append(f"{width}'h{(value >> low) % (1 << width):0{-(-width // 4)}x}")
    return concatenate(pieces[::-1])


def concatenate(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else "{" + join(items) + "}"


def join(items: Iterable[str], separator: str = ",") -> str:
    """Join items, breaking the line between two of them where it grows long."""
    lines = [""]
    for item in items:
        if lines[-1] and len(lines[-1]) + len(item) > COLUMNS:
            lines.append("")
        lines[-1] += f"{item}{separator} "
    return "\n    ".join(line.rstrip() for line in lines).removesuffix(separator)


def quote(name: str) -> str:
    """Return a user's name for a comment: one line of ASCII that no tool can take for code or a pragma."""
    text = re.sub(r"[*/`\x7f]", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(name[:200]))
    return re.sub(r"(?i)synopsys|synthesis|pragma", lambda match: f"\\u{ord(match[0][0]):04x}{match[0][1:]}", text)


def unused(names: Sequence[str]) -> list[str]:
    """Return the idiom that tells linters that some bits of these vectors are left unread on purpose."""
    return ["", "wire unused = &" + concatenate(["1'b0", *names]) + ";"] if names else []


def instance(module_name: str, name: str, connections: dict[str, str]) -> str:
    return f"{module_name} {name} ({join(f'.{port}({signal})' for port, signal in connections.items())});"


def module(name: str, header: str, ports: Sequence[str], body: Sequence[str], keep: bool = False) -> str:
    """Return one file's text. ``keep`` asks synthesis not to dissolve the module into its parent."""
    lines = [f"// {line}".rstrip() for line in header.splitlines()]
    lines += ["", TIMESCALE, "`default_nettype none", ""]
    lines += ['(* keep_hierarchy = "yes" *)'] if keep else []
    lines += [f"module {name} (", ",\n".join(f"    {port}" for port in ports), ");", ""]
    lines += [f"    {line}".rstrip() for statement in body for line in statement.split("\n")]
    return "\n".join([*lines, "", "endmodule", "", "`default_nettype wire", ""])
