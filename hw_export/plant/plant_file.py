"""Reading a file's ``plant:`` against a circuit. Whatever could make it claim less than was meant is refused."""

import math
import re
from collections.abc import Iterable

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import did_you_mean
from hw_export.files.schema import check_version, fields_of, spelt
from hw_export.files.yaml_file import Node
from hw_export.plant.calculation import Calculation
from hw_export.plant.domain import check_domains
from hw_export.plant.equations import Equations, Terms, tokens_of
from hw_export.plant.loop import action_ranges
from hw_export.plant.model import Plant
from hw_export.ports import Interface
from hw_export.ports.names import channels_of
from hw_export.rules.device import Device
from hw_export.rules.rules_file import FORMAT_VERSION, RulesSource, read_plant_node

MAX_STATES, MAX_UNKNOWNS, MAX_DELAY = 16, 16, 8

_FIELDS = spelt(
    *("keep", "start", "unknown", "noise", "let", "next", "sensors", "delay", "format_version"),
    keep="limits",
    unknown="unknowns",
    format_version="version",
)
_ENDS = spelt(min="low", max="high")
_INFINITY = re.compile(r"([+\u2212\u2013-]?)\s*(\.?inf|infinity|\u221e)")
_EXAMPLES = {"keep": "{speed: [-400, 400]}", "start": "{speed: [0, 300]}", "next": "{speed: speed + 0.1 * action_0}"}


def read_plant(source: RulesSource, circuit: Circuit, interface: Interface | None = None) -> Plant | None:
    """Read a file's plant, if it has one, or raise an ExportError that names the line.

    :param source: Its path, or its content as dicts and lists.
    :param interface: The ports of an export, whose names then serve beside the circuit's own.
    """
    node = read_plant_node(source)
    return None if node is None else _Reader(node, circuit, interface).plant()


class _Reader:
    def __init__(self, node: Node, circuit: Circuit, interface: Interface | None) -> None:
        check_version(node, FORMAT_VERSION)
        self._node, self._fields = node, fields_of(node, _FIELDS)
        self._sensors, self._actions = channels_of(circuit, interface)
        self._action_ranges, self._bare = action_ranges(Device(circuit, interface)), interface is None
        self._given = {name: _entries(self._fields.get(name)) for name in ("keep", "start", "unknown", "noise")}
        self._given |= {name: _entries(self._fields.get(name)) for name in ("let", "next", "sensors")}
        for field, example in _EXAMPLES.items():
            if not self._given[field]:
                raise node.error(f"the plant has no `{field}`. Add it, such as `{field}: {example}`.")
        self._equations, self._values, self._open = Equations(node.place), dict[str, Terms](), list[str]()
        self._defined = self._names()
        self._read_as = self._bindings()
        self._delay = self._read_delay()
        self._states = list(self._given["next"])
        self._pending = {
            len(self._states) + number: pair
            for number, pair in enumerate((i, age) for i in self._acting() for age in range(self._delay, 0, -1))
        }
        self._states += [f"{self._actions.names[i]}_before_{age}" for i, age in self._pending.values()]
        if len(self._states) > MAX_STATES or len(self._given["unknown"]) > MAX_UNKNOWNS:
            limit = f"{MAX_STATES} states, counting each step of a delay, or of {MAX_UNKNOWNS} unknowns"
            raise node.error(f"the plant passes the limit of {limit}. Simplify it.")
        self._inputs = [*self._states, *self._actions.names, *self._given["unknown"]]

    def plant(self) -> Plant:
        given, equations, count = self._given, self._equations, len(self._states)
        for name in given["let"]:
            self._value(name, given["let"][name])
        steps = [self._parse(node) for node in given["next"].values()]
        steps += [equations.input(state + 1 if age > 1 else count + i) for state, (i, age) in self._pending.items()]
        moves = [equations.weighed((1, step), (-1, equations.input(state))) for state, step in enumerate(steps)]
        sensed = sorted(self._read_as)
        sensing = [self._of_states(self._sensor(index), self._read_as[index][1], "a sensor") for index in sensed]
        keep, limits = self._limits()
        unknown = np.array([self._range(node) for node in given["unknown"].values()]).reshape(-1, 2)
        for node, ends in zip(given["unknown"].values(), unknown, strict=True):
            if not np.isfinite(ends).all():
                raise node.error("an unknown needs two finite ends. Give the least and the most that it can be.")
        start, noise = self._start(keep), self._noise()
        check_domains(equations, np.vstack([keep, self._action_ranges, unknown]), self._inputs)
        return Plant(
            states=tuple(self._states),
            keep=keep,
            start=start,
            pending=self._pending,
            action_names=tuple(self._actions.names),
            actions=self._action_ranges,
            unknown_names=tuple(given["unknown"]),
            unknown=unknown,
            sensor_names=tuple(self._sensors.names),
            sensed=np.isin(np.arange(len(self._sensors.names)), sensed),
            noise=noise,
            limit_names=tuple(limits),
            limits=np.array([ends for _, ends in limits.values()]).reshape(-1, 2),
            stepping=Calculation(equations.operations, list(map(equations.number, steps))),
            moving=Calculation(equations.operations, list(map(equations.number, moves))),
            sensing=Calculation(equations.operations, sensing),
            limited=Calculation(equations.operations, [number for number, _ in limits.values()]),
            places=tuple(node.place for node in given["next"].values()),
            text={field: _plain(node) for field, node in self._fields.items() if field not in given}
            | {field: {name: _plain(node) for name, node in own.items()} for field, own in given.items() if own},
        )

    def _names(self) -> dict[str, str]:
        """Return the field that defines each of the file's own names."""
        defined: dict[str, str] = {}
        for field in ("next", "unknown", "let"):
            for name, node in self._given[field].items():
                if not re.fullmatch(r"[^\W\d][\w.]*", name) or name in ("pi", "\u03c0"):
                    remedy = "Write a decimal point, not a comma." if name[:1].isdigit() else "Use letters and _."
                    raise node.error(f"{name[:80]!r} cannot be a name of your own. {remedy}")
                if name in self._actions.names:
                    raise node.error(f"{name} is an action, which the controller sets. Choose another name.")
                if defined.setdefault(name, field) != field:
                    raise node.error(f"{name} stands under `{defined[name]}` too. Rename one.")
        return defined

    def _bindings(self) -> dict[int, tuple[str | None, Node]]:
        """Return what each sensor reads: its own equation, or else the one of the file's names that is the sensor's."""
        found: dict[int, tuple[str | None, Node]] = {}
        for key, node in self._given["sensors"].items():
            if found.setdefault(self._sensors.index(key, node.place), (None, node))[1] is not node:
                raise node.error(f"the sensor {key} is given twice. Keep one.")
        written = set(found)
        # A state may differ in its letter case, but V is no sensor v when it is an unknown or a `let`.
        for name in sorted(self._defined, key=lambda name: name not in self._sensors.names):
            index, node = self._sensors.named(name, self._node.place), self._given[self._defined[name]][name]
            cased = name.casefold() == self._sensors.names[index or 0].casefold() and name not in self._sensors.names
            if index is None or index in written or (cased and (index in found or self._defined[name] != "next")):
                continue
            if (other := found.setdefault(index, (name, node))[0]) != name:
                raise node.error(f"{name} and {other} are the same sensor. Keep one.")
        return found

    def _read_delay(self) -> int:
        if (node := self._fields.get("delay")) is None:
            return 0
        if node.inner or not re.fullmatch(r"\d(\.0*)?", node.text, re.ASCII) or int(node.text[0]) > MAX_DELAY:
            raise node.error(f"the delay is a whole number of steps from 0 to {MAX_DELAY}. Write it like `delay: 1`.")
        return int(node.text[0])

    def _acting(self) -> list[int]:
        """The actions that the equations name."""
        nodes = (node for field in ("let", "next", "sensors") for node in self._given[field].values())
        names = {name for node in nodes for name in tokens_of(node.text)} - set(self._defined)
        named = {self._actions.named(name, self._node.place, positions=False) for name in names}
        return sorted(index for index in named if index is not None)

    def _parse(self, node: Node) -> Terms:
        if not node.text or node.kind == "null":
            raise node.error("this is blank. Give a number or an equation, with a space after the colon.")
        return self._equations.parse(node.text, node.place, lambda name: self._value(name, node))

    def _value(self, name: str, node: Node) -> Terms:
        if self._defined.get(name) == "let":
            return self._once(name, self._given["let"][name])
        if name in self._defined:
            first = 0 if self._defined[name] == "next" else len(self._states) + len(self._actions.names)
            return self._equations.input(self._inputs.index(name, first))
        if (action := self._actions.named(name, node.place, positions=False)) is not None:
            late = {pair: state for state, pair in self._pending.items()}
            # Only a key or a range can name an action that has no pending state, and both refuse any action.
            return self._equations.input(late.get((action, self._delay), len(self._states) + action))
        if (sensor := self._sensors.named(name, node.place, positions=False)) in self._read_as:
            return self._sensor(sensor)
        if sensor is not None:
            typo = did_you_mean(name, self._given["next"], "").replace("Did you mean", " Or is it misspelt as")
            raise node.error(
                f"nothing gives the sensor {name}, so it may be anything. Give its step under `next`, or its range "
                f"under `unknown`.{typo}"
            )
        known = [*self._defined, *self._sensors.names, *self._actions.names]
        listed = f"the actions are {_listed(self._actions.names)}, and the sensors {_listed(self._sensors.names)}"
        remedy = did_you_mean(name, known, f"Define it under `let` or `unknown`; {listed}.")
        bare = " The names of an --io file serve in the export folder." * (self._bare and "Define" in remedy)
        raise node.error(f"the name {name[:80]!r} is unknown. {remedy}{bare}")

    def _sensor(self, index: int) -> Terms:
        name, node = self._read_as[index]
        return self._value(name, node) if name else self._once(f"the sensor {self._sensors.names[index]}", node)

    def _once(self, name: str, node: Node) -> Terms:
        if name in self._open:
            raise node.error(f"{name} is defined by itself. A value that lasts from step to step goes under `next`.")
        if name not in self._values:
            self._open.append(name)
            self._values[name] = self._parse(node)
            self._open.pop()
        return self._values[name]

    def _of_states(self, terms: Terms, node: Node, what: str) -> int:
        number, count = self._equations.number(terms), len(self._states)
        inputs = Calculation(self._equations.operations, [number]).inputs
        if any(len(self._given["next"]) <= own < count + len(self._actions.names) for own in inputs):
            raise node.error(f"{what} cannot depend on an action. Give that value a step under `next`.")
        return number

    def _limits(self) -> tuple[np.ndarray, dict[str, tuple[int, tuple[float, float]]]]:
        keep, others = np.tile([-np.inf, np.inf], (len(self._states), 1)), {}
        for name, node in self._given["keep"].items():
            if name not in self._defined and self._actions.named(name, node.place, positions=False) is not None:
                raise node.error(f"{name} is an action. Limit it with a rule, under `rules`.")
            ends, number = self._range(node), self._of_states(self._key(name, node), node, "a limit")
            inputs = Calculation(self._equations.operations, [number]).inputs
            if np.isinf(ends).all() or not any(own < len(self._states) for own in inputs):
                raise node.error("this limits no state of the plant, so it says nothing. Mend it, or delete it.")
            if self._equations.operations[number].kind != "input":
                others[name] = number, ends
                continue
            state = min(inputs)
            keep[state] = max(keep[state, 0], ends[0]), min(keep[state, 1], ends[1])
            if keep[state, 0] > keep[state, 1]:
                raise node.error(f"this and another limit leave {self._states[state]} no value. Mend one.")
        for state, (action, _) in self._pending.items():
            keep[state] = self._action_ranges[action]
        return keep, others

    def _key(self, text: str, node: Node) -> Terms:
        """A key is a name, which a sensor's may be with any characters, or an equation."""
        if text in self._defined or self._sensors.named(text, node.place, positions=False) is not None:
            return self._value(text, node)
        return self._parse(Node(node.place, "str", text))

    def _start(self, keep: np.ndarray) -> np.ndarray:
        start, seen = keep.copy(), set[int]()
        for name, node in self._given["start"].items():
            action = None if name in self._defined else self._actions.named(name, node.place, positions=False)
            states = [state for state, (own, _) in self._pending.items() if own == action]
            if action is None:
                own = self._equations.operations[self._equations.number(self._key(name, node))]
                states = [int(i) for i in own.numbers if own.kind == "input" and i < len(self._given["next"])]
            if not states or seen & set(states):
                remedy = "It takes each state of `next` once, and with a delay the actions that are under way."
                raise node.error(f"{name} cannot stand under `start`. {remedy}")
            start[states] = low, high = self._range(node)
            if action is not None:
                start[states] = max(low, keep[states[0], 0]), min(high, keep[states[0], 1])
                if start[states[0], 0] > start[states[0], 1]:
                    raise node.error(f"{name} runs from {keep[states[0], 0]:g} to {keep[states[0], 1]:g}. Mend this.")
            seen.update(states)
        if missing := [name for state, name in enumerate(self._given["next"]) if state not in seen]:
            raise self._fields["start"].error(f"`start` lacks {_listed(missing)}. Give each state a value or a range.")
        return start

    def _noise(self) -> np.ndarray:
        noise = np.zeros(len(self._sensors.names))
        for name, node in self._given["noise"].items():
            index = self._sensors.index(name, node.place)
            low, high = self._range(node if node.inner else Node(node.place, node.kind, node.text.lstrip("\u00b1")))
            if not 0 <= high < math.inf or (node.inner and low != -high) or noise[index]:
                raise node.error("noise is the most that a reading is off, either way. Give one number, such as 0.05.")
            noise[index] = high
        return noise

    def _range(self, node: Node) -> tuple[float, float]:
        ends: list[Node | None] = [*node.items] if node.is_list else [node, node]
        if node.is_mapping:
            ends = list(map(fields_of(node, _ENDS).get, ("min", "max")))
        # An end may be left out, or be null, but a blank one was forgotten.
        if len(ends) != 2 or not any(end and end.items for end in ends) or any(end and end.value == "" for end in ends):
            hint = " Write a decimal point, not a comma." * (len(ends) > 2)
            raise node.error(f"a value or a range belongs here, such as 0, [-0.5, 2] or [0.15, .inf].{hint}")
        low, high = (
            (-math.inf, math.inf)[side] if end is None or end.kind == "null" else self._number(end)[side]
            for side, end in enumerate(ends)
        )
        if low > high or low == math.inf or high == -math.inf:
            raise node.error(f"the range [{low:g}, {high:g}] is empty. Write its lower end first.")
        return low, high

    def _number(self, node: Node) -> tuple[float, float]:
        """Return the floats on either side of a number, which may be an equation of numbers."""
        if match := _INFINITY.fullmatch(node.text.casefold()):
            return (math.inf, math.inf) if match[1] in "+" else (-math.inf, -math.inf)
        calculation = Calculation(self._equations.operations, [self._equations.number(self._parse(node))])
        if calculation.inputs:
            raise node.error(f"{node.text[:80]!r} varies, but a number belongs here. Write one, such as 0.5 or pi / 4.")
        ((low, high),) = calculation.bounds([])
        return float(low), float(high)


def _entries(node: Node | None) -> dict[str, Node]:
    """Return a mapping's values by their names. A list of mappings counts as one."""
    parts = node.items if node else []
    if not all(part.is_mapping for part in parts):
        raise parts[0].error("lines of `name: value` belong here. Check the colons and the indentation.")
    nodes: list[Node] = []
    for key, value in (pair for part in parts for pair in zip(part.inner[::2], part.inner[1::2], strict=True)):
        last = nodes[-1].value if nodes else ""
        # Between braces, YAML ends a value at each comma, even at those of clip(x, -1, 1).
        if isinstance(last, str) and last.count("(") > last.count(")") and value.value == "":
            nodes[-1] = Node(nodes[-1].place, "str", f"{last}, {key.text}")
        else:
            nodes += key, value
    return Node("", "map", nodes, is_mapping=True).entries(lambda key: key.text)


def _plain(node: Node) -> object:
    """Numbers stay text, so that none is rounded."""
    if node.is_mapping:
        return {key: _plain(value) for key, value in node.entries(lambda key: key.text).items()}
    return list(map(_plain, node.inner)) if node.is_list else None if node.kind == "null" else node.text


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names) if len(names) <= 8 else f"{names[0]} to {names[-1]}"
