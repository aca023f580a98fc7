"""Filling in the files under a package's ``templates`` folder."""

from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined


def render(package: str, template: str, **values: Any) -> str:
    """Render one of ``package``'s templates. Values are escaped in HTML, and nowhere else.

    A template names one of another package by its path, such as ``verilog/templates/bench.v.j2``.
    """
    return _environment(package).get_template(template).render(**values)


@cache
def _environment(package: str) -> Environment:
    return Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("hw_export", ".")]),
        autoescape=lambda name: name is not None and ".html" in name,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        # The default, "{#", is shell and Tcl syntax.
        comment_start_string="{##",
    )
