"""Describe, as JSON values, what the installed sb3-dwc offers. The same code runs on the release and on today's."""

import argparse
import ast
import contextlib
import dataclasses
import importlib
import inspect
import json
import re
import typing
from pathlib import Path
from unittest import mock

from gymnasium import spaces

import hw_export
import sb3_dwc

PACKAGES = ("sb3_dwc", "hw_export", "zoo_plugins")
ROOT = Path(hw_export.__file__).parents[1]
OPTIONS = (
    *("lut_layers", "lut_inputs", "thermometer_bits", "thermometer_span", "wiring", "candidates", "log_alpha_init"),
    *("actor_lr_factor", "actor_delay", "wiring_inertia", "critic_weight_decay", "fused_update", "kernels"),
)


def plain(value):
    return json.loads(json.dumps(value, default=lambda other: getattr(other, "__name__", None) or str(other)))


def module_files():
    paths = sorted(path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    return {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in paths}


def definitions():
    """The public functions and classes that each module defines."""
    return {
        module: [
            node.name
            for node in ast.parse(path.read_bytes()).body
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_")
        ]
        for module, path in module_files().items()
    }


def resolve(dotted):
    module, _, name = dotted.rpartition(".")
    return getattr(importlib.import_module(module), name)


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def parameters(function):
    """Map each argument to its position, unless it is keyword-only, and its default, unless it is required."""
    found = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            found[name] = {} if parameter.kind is parameter.KEYWORD_ONLY else {"position": position}
            if parameter.default is not parameter.empty:
                found[name]["default"] = plain(parameter.default)
    return found


def members(cls):
    """Map each public method to its parameters, and each field and property to an empty mapping."""
    found = {}
    for base in reversed(cls.__mro__):
        if is_ours(base):
            found |= {name: {} for name in [*inspect.get_annotations(base), *vars(base)]}
    for name in found:
        if inspect.isroutine(member := getattr(cls, name, None)) and callable(member) and not name.startswith("_"):
            found[name] = {"parameters": parameters(member)}
    return {name: member for name, member in found.items() if not name.startswith("_")}


def describe(thing):
    if not callable(thing):
        return {"value": plain(thing)}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    bases = {base.__name__: {} for base in thing.__mro__ if not is_ours(base)}
    if issubclass(thing, BaseException):
        return {"bases": bases}
    return {"bases": bases, "parameters": parameters(thing), "members": members(thing)}


def result_classes(thing):
    """The project's classes that a function returns, or that a dataclass has as fields."""
    if inspect.isfunction(thing):
        hints = [inspect.signature(thing).return_annotation]
    else:
        hints = [field.type for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    while hints:
        hints.extend(typing.get_args(hint := hints.pop()))
        if inspect.isclass(hint) and is_ours(hint):
            yield hint
            yield from result_classes(hint)


def policy_options(name):
    """The value of each option, SB3's included, in a policy that was given none."""
    cls, box = getattr(sb3_dwc, name), spaces.Box(-1, 1, (1,))
    policy = cls(box, box, lambda _: 1e-3)
    values = {option: getattr(policy, option, getattr(policy.architecture, option, None)) for option in OPTIONS}
    stock = next(base for base in cls.__mro__ if not is_ours(base))
    stock_defaults = {name: item.default for name, item in list(inspect.signature(stock).parameters.items())[3:]}
    cls(box, box, lambda _: 1e-3, **stock_defaults | values | {"lut_layers": [8, 8]})
    values |= {option: getattr(policy, option) for option in stock_defaults if hasattr(policy, option)}
    shapes = {key: list(value.shape) for key, value in policy.named_parameters()}
    return plain({"options": values, "parameter shapes": shapes})


class _Parsing(BaseException):
    pass


def flags(main, command=None):
    """The arguments of the parser that ``main`` builds."""

    def stop(parser, *_):
        raise _Parsing(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop):
            resolve(main)([command or "--help"])
    except _Parsing as parsing:
        actions = parsing.args[0]._actions
    if command:
        actions = next(a for a in actions if isinstance(a, argparse._SubParsersAction)).choices[command]._actions
    found, positionals = {}, iter(range(len(actions)))
    for action in actions:
        for flag in action.option_strings or [f"positional {next(positionals)}"]:
            found[flag] = {"nargs": action.nargs, "default": plain(action.default), "required": action.required}
            found[flag]["choices"] = {choice: {} for choice in action.choices or ()}
    return {"flags": found}


def entry_points():
    section = (ROOT / "pyproject.toml").read_text().partition("[project.scripts]")[2].partition("\n\n")[0]
    return dict(re.findall(r'^(\S+) = "(.*)"$', section, re.M))


def folder_surface(folder):
    """What other programs and designs use of an export: its files, manifest, Verilog ports and C declarations."""
    manifest = json.loads((folder / "manifest.json").read_text())
    found = {"manifest": manifest | {"checksum": {}, "files": {}}}
    internal = [path for path in folder.glob("rtl/*.v") if path.stem not in ("dwc_top", "dwc_top_axis")]
    paths = [path for path in folder.rglob("*") if path.is_file() and path not in internal]
    found["files"] = {path.relative_to(folder).as_posix(): {} for path in paths}
    for path in paths:
        text = re.sub(r"/\*.*?\*/|//[^\n]*", "", path.read_text(), flags=re.S)
        if path.parent.name == "rtl":
            ports = re.findall(r"(input|output)\s+(?:wire|reg)?\s*(\[.*?\])?\s*(\w+)", text.partition(");")[0])
            found[path.name] = [" ".join(filter(None, port)) for port in ports]
        elif path.suffix == ".h":
            found[path.name] = {" ".join(line.split()): {} for line in text.splitlines() if "dwc" in line.lower()}
    return found


def find_class(dotted, defined):
    """A class that users meet only as a result may move, so it is sought by name where its old path is gone."""
    with contextlib.suppress(ImportError, AttributeError):
        return resolve(dotted)
    name = dotted.rpartition(".")[2]
    homes = [module for module, names in defined.items() if name in names]
    assert homes, f"{dotted} is gone"
    return resolve(f"{homes[0]}.{name}")


def broken(old, new, where=""):
    """List what ``new`` lacks or changes of ``old``. Additions are free, unless they are required arguments."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if not (isinstance(old, dict) and (isinstance(new, dict) or not old)):
        return [] if old == new else [f"{where}: was {old!r}, is {new!r}"]
    found = []
    for key, value in old.items():
        found += broken(value, new[key], f"{where}/{key}") if key in new else [f"{where}/{key} is gone"]
    if where.endswith(("/parameters", "/flags")):
        added = {key: value for key, value in new.items() if key not in old}
        found += [f"{where}/{k} is new and required" for k, v in added.items() if v.get("required", "default" not in v)]
    return found
