"""Write docs/api.md from the signatures and docstrings of the public names, which griffe reads from the source."""

import re
from collections.abc import Iterator

import griffe
from generated_page import ROOT, write_or_check

PACKAGES = ("sb3_dwc", "hw_export", "zoo_plugins")
# Each module's `__all__` is described, and then these names, which the manual uses.
MODULES = {
    "sb3_dwc": [],
    "sb3_dwc.saved": ["read_controller"],
    "hw_export": [],
    "hw_export.exporter": [],
    "hw_export.circuit": ["Sensor", "Register", "Code", "Term", "Sum", "Layer", "Group", "Action", "Direct"],
    "hw_export.circuit.grid": ["Grid"],
    "hw_export.circuit.memory": ["Earlier", "Change", "Average", "Integral", "Addend", "LastAction", "Driven"],
    "hw_export.ports": ["Interface", "Port"],
    "hw_export.ports.layout": ["build_interface"],
    "hw_export.ports.io_file": [],
    "hw_export.folder.manifest": ["read_interface"],
    "hw_export.passes": [],
    "hw_export.verilog": [],
    "hw_export.c": [],
    "hw_export.axi": [],
    "hw_export.shell": [],
    "hw_export.boards": [],
    "hw_export.link": [],
    "hw_export.sim": [],
    "hw_export.flow": [],
    "hw_export.vivado": [],
    "hw_export.rules": [],
    "hw_export.plant": [],
    "zoo_plugins": [],
    "zoo_plugins.tracking.summary": ["Tracking", "Following", "Effort", "Figure", "Trace"],
    "zoo_plugins.tracking.responses": ["Response"],
    "zoo_plugins.report": [],
    "zoo_plugins.report.structure": ["SensorUse", "ActionTable", "Size"],
}
OPENING = """\
# API reference

`python scripts/api_reference.py` writes this page from the docstrings. [The method](method.md) explains the terms.
Names that are not on this page may change."""


def prose(thing: griffe.Object) -> Iterator[str]:
    for section in thing.docstring.parse("sphinx", warnings=False) if thing.docstring else ():
        match section:
            case griffe.DocstringSectionText():
                text = section.value
            case griffe.DocstringSectionReturns():
                text = f"Returns: {section.value[0].description}"
            case griffe.DocstringSectionRaises():
                text = "\n".join(f"- Raises `{item.annotation}`: {item.description}" for item in section.value)
            case _:
                text = "\n".join(f"- `{item.name}`: {' '.join(item.description.split())}" for item in section.value)
        if text:
            # A table in reStructuredText stays legible as preformatted text.
            yield re.sub(r"(?m)^(=+ [= ]+)\n(?:.*\n)*\1$", r"```text\n\g<0>\n```", text.replace("``", "`"))


def default(value: griffe.Expr | str | None, owner: griffe.Object) -> str:
    """A default as the user would type it, so a constant's value stands in place of its name."""
    if isinstance(value, griffe.ExprName | griffe.ExprAttribute) and value.canonical_path.startswith(PACKAGES):
        constant = owner.modules_collection[value.canonical_path]
        return default(constant.value, owner) if constant.is_attribute else f" = {value}"
    return "" if value is None else f" = {value}"


def signature(name: str, function: griffe.Function, width: float = 110) -> str:
    parts: list[str] = []
    for parameter in function.parameters:
        stars = {"variadic positional": "*", "variadic keyword": "**"}.get(parameter.kind.value, "")
        if parameter.kind.value == "keyword-only" and not any(part.startswith("*") for part in parts):
            parts.append("*")
        if parameter.name not in ("self", "cls"):
            value = "" if stars else default(parameter.default, function)
            parts.append(f"{stars}{parameter.name}: {parameter.annotation}{value}")
    result = f" -> {function.returns}" * (function.name != "__init__")
    line = f"{name}({', '.join(parts)}){result}"
    return line if len(line) <= width else f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){result}"


def describe_class(cls: griffe.Class) -> Iterator[str]:
    public = [member for name, member in cls.members.items() if not name.startswith("_") and not member.is_alias]
    if "__init__" in cls.members and "dataclass" not in cls.labels:
        head = signature(f"class {cls.name}", cls["__init__"])
    else:
        owners = [] if related(cls) else [*reversed(cls.mro()), cls]
        fields = [
            f"\n    {name}: {field.annotation}{default(field.value, cls)}"
            for owner in owners
            for name, field in owner.attributes.items()
            if field.parent is owner and field.annotation and "property" not in field.labels and name[0] != "_"
        ]
        foreign = [str(base) for base in cls.bases if not base.canonical_path.startswith(PACKAGES)]
        bases = f"({', '.join(foreign)})" * bool(foreign)
        head = f"class {cls.name}{bases}" + ":" * bool(fields) + "".join(dict.fromkeys(fields))
    yield f"```python\n{head}\n```"
    yield from prose(cls)
    for member in public:
        if member.is_function and (member.docstring or not cls.bases):
            yield " ".join([f"**`.{signature(member.name, member, float('inf'))}`**", *prose(member)])
        elif "property" in member.labels:
            yield " ".join([f"**`.{member.name}: {member.annotation}`**", *prose(member)])


def describe(thing: griffe.Object) -> Iterator[str]:
    yield f"### {thing.name}"
    if isinstance(thing, griffe.Class):
        yield from describe_class(thing)
    else:
        head = signature(thing.name, thing) if thing.is_function else thing.name + default(thing.value, thing)
        yield f"```python\n{head}\n```"
        yield from prose(thing)


def target(thing: griffe.Object | griffe.Alias) -> griffe.Object:
    return thing.final_target if thing.is_alias else thing


def related(thing: griffe.Object) -> list[griffe.Object]:
    """The class of a function's result, or the base that has a class's constructor."""
    if isinstance(thing, griffe.Class):
        bases = [] if "__init__" in thing.members else thing.mro()
        return [base for base in bases if "__init__" in base.members][:1]
    result = thing.returns if thing.is_function else None
    if isinstance(result, griffe.ExprName) and result.canonical_path.startswith(PACKAGES):
        return [target(thing.modules_collection[result.canonical_path])]
    return []


def page() -> str:
    loader = griffe.GriffeLoader(search_paths=[ROOT], allow_inspection=False)
    for package in PACKAGES:
        loader.load(package)
    modules = [loader.modules_collection[name] for name in MODULES]
    offered = [
        [target(module[name]) for name in [*(module.exports or ()), *MODULES[module.path]]] for module in modules
    ]
    placed = {thing.path for things in offered for thing in things} | {"sb3_dwc.controller.Controller"}
    blocks, described = [OPENING], set()
    for module, things in zip(modules, offered, strict=True):
        blocks += [f"## {module.path}", *prose(module)]
        others = [other for thing in things for other in related(thing) if other.path not in placed]
        for thing in things + others:
            if thing.path not in described:
                described.add(thing.path)
                blocks += describe(thing)
    return re.sub(r" +\n", "\n", "\n\n".join(blocks)) + "\n"


if __name__ == "__main__":
    write_or_check("docs/api.md", page)
