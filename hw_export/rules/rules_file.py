"""Reading a rules file against a circuit. Whatever could make a rule say less than its writer meant is refused."""

import json
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit, Limit, Register
from hw_export.errors import ExportError, warn
from hw_export.files.numbers import NumberReader
from hw_export.files.schema import check_version, fields_of, form, read_value, spelt
from hw_export.files.text import key_of
from hw_export.files.yaml_file import Node, parse_yaml, read_yaml
from hw_export.ports import Interface
from hw_export.rules.names import Names
from hw_export.rules.region import Region
from hw_export.rules.rule import Rule, SumRange, split_ranges

FORMAT_VERSION = 1
MAX_RULES, MAX_SUMS = 1_000, 16

RulesSource: TypeAlias = str | PathLike[str] | Mapping[str, Any] | Sequence[Mapping[str, Any]] | Node
_Key = TypeVar("_Key", bound=Hashable)

_FILE = spelt("rules", "plant", "format_version", "title", "templates", rules="rule", format_version="version")
_RULE = spelt("name", "when", "then", "yields", "note", when="if", note="notes comment description")
_ENDS = spelt(min="low", max="high")
_YES_OR_NO = Annotated[bool, form("Write true or false.")]
_INFINITY = re.compile(r"([+\u2212\u2013-]?)\s*(\.?inf|infinity|\u221e)")
_RULE_IN_TEXT = re.compile(r"(?i)\b(when|then):\s+([{\[]|(- )?\S+:\s)")
_EXAMPLE = "such as {name: ease off, when: {obs_1: [0.15, .inf]}, then: {action_0: [-1, 0]}}"


def read_root(source: RulesSource) -> Node:
    """Parse a rules file. Whatever takes its path takes the result too."""
    if isinstance(source, str | PathLike):
        return read_yaml(Path(source))
    if isinstance(source, Node):
        return source
    return parse_yaml(Path("the rules"), json.dumps(source, default=lambda array: np.asarray(array).tolist()))


def read_plant_node(source: RulesSource) -> Node | None:
    """Return what stands under ``plant:``, if the file has that section."""
    return _sections(read_root(source)).get("plant")


def read_rules(
    source: RulesSource, circuit: Circuit, interface: Interface | None = None, beside_plant: bool = False
) -> tuple[Rule, ...]:
    """Read a rules file, or raise an ExportError that names the line.

    :param source: Its path, or its content as dicts and lists.
    :param interface: The ports of an export, whose names then serve beside the circuit's own.
    :param beside_plant: Whether the caller sees to a ``plant:`` section, which is otherwise refused.
    """
    file = _sections(root := read_root(source))
    if "plant" in file and not beside_plant:
        raise file["plant"].error(
            "only rules are read here, so the plant's limits would be passed over. Give this file to `sb3-dwc check` "
            "(hw_export.plant.check in Python) or to the export's --guard, or take `plant:` out of it."
        )
    listed = file.get("rules")
    used = (node.anchor for own in (listed, file.get("plant")) for node in _inside(own))
    _check_no_rule_in(file.get("title"), "title")
    if "plant" not in file and not (listed and listed.inner):
        raise root.error(f"there are no rules. List them under `rules:`, {_EXAMPLE}.")
    _check_templates(file.get("templates"), set(filter(None, used)))
    return _Reader(circuit, Names(circuit, interface)).rules(listed) if listed else ()


def _sections(root: Node) -> dict[str, Node]:
    check_version(root, FORMAT_VERSION)
    if not root.is_mapping:
        return {"rules": root}
    for key in root.inner[::2]:
        if key_of(key.text) in ("keep", "next"):
            raise key.error(f"`{key.text}` describes a plant. Put it and the plant's other fields under `plant:`.")
    return fields_of(root, _FILE)


def _check_region(rule: Rule, circuit: Circuit, names: Names) -> None:
    """Refuse a region that holds no observation, since anything could be proved of it."""
    region = Region.of(circuit, rule.sensors, rule.sums)
    for index, low, high in rule.sensors:
        sensor, name = circuit.readings[index], names.sensors.names[index]
        space = f"from {sensor.low:g} to {sensor.high:g}"
        if region.low[index] > region.high[index]:
            takes = f", which takes whole numbers {space}," * sensor.integer
            if isinstance(sensor, Register) and not takes:
                takes = f", which holds {Region.of(circuit).low[index]:g} to {Region.of(circuit).high[index]:g},"
            raise ExportError(f"{rule.place}: no value of {name}{takes} lies in [{low:g}, {high:g}]. Mend the range.")
        if low > sensor.high or high < sensor.low:
            warn(f"{rule.place}: {name} runs {space}, so it never lies in [{low:g}, {high:g}]. Check the units.")
    if region.empty:
        raise ExportError(f"{rule.place}: no observation lies in all the ranges of {rule.name!r}. Mend one of them.")


def _inside(node: Node | None) -> Iterator[Node]:
    """A value and all that it holds, keys included."""
    if node:
        yield node
        for inner in node.inner:
            yield from _inside(inner)


def _check_no_rule_in(remark: Node | None, field: str) -> None:
    """A rule that has slipped under a remark would never be checked."""
    for node in _inside(remark):
        if node.is_mapping or (isinstance(node.value, str) and _RULE_IN_TEXT.search(node.value)):
            raise node.error(
                f"this stands under `{field}`, which takes only text. Check the indentation, or reword it."
            )


def _check_templates(templates: Node | None, used: set[str]) -> None:
    """A rule under ``templates`` would never be checked, unless another uses its anchor."""
    for node in templates.inner if templates else ():
        if node.anchor not in used:
            if node.is_mapping and any(key_of(key.text) == "then" for key in node.inner[::2]):
                raise node.error("this rule stands under `templates`, where it is not checked. Move it under `rules`.")
            _check_templates(node, used)


class _Reader:
    def __init__(self, circuit: Circuit, names: Names) -> None:
        self._circuit, self._names = circuit, names

    def rules(self, listed: Node) -> tuple[Rule, ...]:
        numbered = {f"rule {number}": item for number, item in enumerate(listed.items, start=1)}
        bodies = listed.entries(lambda key: key.text) if listed.is_mapping else numbered
        if len(bodies) > MAX_RULES:
            raise listed.error(f"there are more rules than the limit of {MAX_RULES:,}. Split the file.")
        if "then" in map(key_of, bodies):
            raise listed.error("each rule must start with `- `.")
        rules: dict[str, Rule] = {}
        for label, body in bodies.items():
            rule = self._rule(body, label)
            if rules.setdefault(rule.name, rule) is not rule:
                raise body.error(f"another rule is named {rule.name!r} too. Rename one.")
        return tuple(rules.values())

    def _rule(self, node: Node, name: str) -> Rule:
        if not node.is_mapping:
            raise node.error(f"a rule must be a set of fields, {_EXAMPLE}.")
        given = fields_of(node, _RULE)
        for field in ("note", "name"):
            _check_no_rule_in(given.get(field), field)
        if "name" in given and given["name"].kind != "null":
            name = " ".join(given["name"].text.split()) or name
        if re.search(r"[\x00-\x1f\x7f]", name):
            raise node.error("the name holds a control character. Delete it.")
        if "when" in given and given["when"].value == "":
            raise given["when"].error("`when` is blank. Give its ranges, or delete it if the rule holds everywhere.")
        when = self._entries(given.get("when"), self._names.weights)
        if not (then := self._entries(given.get("then"), self._names.action)):
            raise node.error(f"{name!r} demands nothing. Give it a `then`, such as {{action_0: [-1, 0]}}.")
        sensors, sums = split_ranges(SumRange(weights, *self._range(value)) for weights, value in when.items())
        if len(sums) > MAX_SUMS:
            raise node.error(f"{name!r} has more sums than the limit of {MAX_SUMS}. Leave some out.")
        limits = tuple(self._allowed(index, value) for (index, changes), value in then.items() if not changes)
        rates = tuple(self._rate(index, value) for (index, changes), value in then.items() if changes)
        yields = "yields" in given and read_value(given["yields"], _YES_OR_NO, "value of `yields`")
        if yields and not rates:
            raise given["yields"].error("only a limit on a change can yield, and this rule has none. Delete `yields`.")
        rule = Rule(name, sensors, sums, limits, node.place, rates, yields)
        _check_region(rule, self._circuit, self._names)
        return rule

    def _rate(self, index: int, node: Node) -> Limit:
        if self._circuit.actions[index].discrete:
            raise node.error(
                f"{self._names.actions.names[index]} is discrete, and its choices have no distance between them, so "
                "its change cannot be limited. Limit its choices instead."
            )
        low, high = self._range(node)
        if not low <= 0 <= high:
            size = min(abs(low), abs(high))
            raise node.error(
                f"a change from {low:g} to {high:g} would not let the action stay as it is. Give the greatest fall "
                f"and the greatest rise, as in [{-size:g}, {size:g}]."
            )
        return Limit(index, low, high)

    def _allowed(self, index: int, node: Node) -> Limit:
        action, name = self._circuit.actions[index], self._names.actions.names[index]
        if not action.discrete:
            return Limit(index, *self._range(node))
        every, listed = range(len(action.groups)), node if node.is_list and len(node.items) != 2 else None
        if node.is_mapping and (fields := fields_of(node, _ENDS | spelt(one_of="choices in"))).keys() == {"one_of"}:
            listed = fields["one_of"]
        if listed is None:
            low, high = self._range(node)
            choices = [choice for choice in every if low <= choice <= high]
            if node.is_list and low.is_integer() and high.is_integer() and set(choices) - {low, high}:
                raise node.error(
                    f"[{low:g}, {high:g}] could be two choices or a range. Write {{one_of: [{low:g}, {high:g}]}} for "
                    f"those two, or {{min: {low:g}, max: {high:g}}} for the choices between them too."
                )
        else:
            numbers = set(map(self._number, listed.items))
            choices = sorted(map(int, numbers)) if numbers <= set(every) else []
        if not choices:
            raise node.error(f"{name} takes the choices 0 to {every[-1]}. Allow one or more of those.")
        return Limit(index, choices=tuple(choices))

    def _range(self, node: Node) -> tuple[float, float]:
        ends: Sequence[Node | None] = node.items if node.is_list else [node, node]
        if node.is_mapping:
            ends = list(map(fields_of(node, _ENDS).get, ("min", "max")))
        # An end may be left out, or be null, but a blank one was forgotten.
        if len(ends) != 2 or not any(end and end.items for end in ends) or any(end and end.value == "" for end in ends):
            hint = " Write a decimal point, not a comma." * (len(ends) > 2)
            raise node.error(f"a range has two ends, as in [-0.5, 2] or [0.15, .inf].{hint}")
        low, high = (
            side if end is None or end.kind == "null" else self._number(end)
            for end, side in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if low > high or low == math.inf or high == -math.inf:
            raise node.error(f"the range [{low:g}, {high:g}] is empty. Write its lower end first.")
        return low, high

    def _number(self, node: Node) -> float:
        if match := _INFINITY.fullmatch(node.text.casefold()):
            return math.inf if match[1] in "+" else -math.inf
        numbers = NumberReader()
        value = numbers.read(node.text, node.place, "limit")
        numbers.settle()
        return value if abs(value) <= FLOAT32_MAX else value * math.inf

    def _entries(self, node: Node | None, meaning: Callable[[str, str], _Key]) -> dict[_Key, Node]:
        """Return a mapping's values by what their keys mean. A list of mappings counts as one."""
        parts = node.items if node else []
        if not all(part.is_mapping for part in parts):
            raise parts[0].error("names and their ranges belong here, such as {obs_1: [0.15, .inf]}.")
        joined = Node("", "map", [inner for part in parts for inner in part.inner], is_mapping=True)
        return joined.entries(lambda key: meaning(key.text, key.place))
