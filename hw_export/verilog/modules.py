"""Verilog modules that are written as templates."""

from typing import Any

from hw_export.files.templating import render
from hw_export.ports import Interface, bus_bits
from hw_export.verilog.syntax import TIMESCALE


def render_module(package: str, template: str, **values: Any) -> str:
    """Render a template of a comment and a module. The module gets the directives that all of ours have around them."""
    comment, module = render(package, template, **values).split("\nmodule ", 1)
    return f"{comment}\n{TIMESCALE}\n`default_nettype none\n\nmodule {module}\n`default_nettype wire\n"


def bus_widths(interface: Interface) -> dict[str, int]:
    return {"obs_bits": bus_bits(interface.inputs), "action_bits": bus_bits(interface.outputs)}
