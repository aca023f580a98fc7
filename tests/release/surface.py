"""Describe, as JSON values, what sb3-dwc offers. The same code runs on the release and on today's."""

import argparse
import importlib
import inspect
import json
import re
import sys
from unittest import mock

from gymnasium import spaces

import sb3_dwc

PACKAGES = ("sb3_dwc", "hw_export", "zoo_plugins")
OPTIONS = (
    *("lut_layers", "lut_inputs", "thermometer_bits", "thermometer_span", "wiring", "candidates", "log_alpha_init"),
    *("actor_lr_factor", "actor_delay", "wiring_inertia", "critic_weight_decay", "fused_update", "kernels"),
    *("sums", "sum_terms", "refit_interval"),
)


def plain(value):
    return json.loads(json.dumps(value, default=lambda other: getattr(other, "__name__", None) or str(other)))


def resolve(dotted):
    """A class that users meet only as a base or a result is shown under the module that leads to it."""
    module, _, name = dotted.rpartition(".")
    module = importlib.import_module(module)
    for offered in getattr(module, "__all__", ()):
        getattr(module, offered)  # Some load on first use.
    if hasattr(module, name):
        return getattr(module, name)
    loaded = (vars(other).get(name) for other in list(sys.modules.values()) if other)
    return next(thing for thing in loaded if inspect.isclass(thing) and is_ours(thing))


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


def broken(old, new, where=""):
    """List what ``new`` lacks or changes of ``old``. Additions are free, unless they are required arguments."""
    if where.endswith("/default") and new is None:  # It is applied later, which the recorded exports show.
        return []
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
