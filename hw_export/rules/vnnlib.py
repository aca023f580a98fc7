"""Reading a property in VNN-LIB, the format of neural network verifiers. It asserts what must not happen."""

import gzip
import io
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.files.text import read_bytes, text_of
from hw_export.files.yaml_file import MAX_BYTES, MAX_DEPTH
from hw_export.rules.claim import Atom, Claim, Fault
from hw_export.rules.region import Region
from hw_export.rules.rule import SumRange, split_ranges
from hw_export.rules.rules_file import MAX_SUMS

MAX_CASES, MAX_COMPARISONS, MAX_VARIABLES = 1_024, 500_000, 1 << 17
_TOKEN = re.compile(r";[^\n]*|[()\n]|[^\s();\[]+(?:\[[^\]()\n]{0,200}\])?|\[[^\]()\n]{0,200}\]|\S")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PASSED_OVER = ("vnnlib-version", "set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")
_OPPOSITE = {"<=": ">", "<": ">=", ">=": "<", ">": "<=", "=": "!=", "==": "!=", "!=": "=", "distinct": "="}


class _Form(NamedTuple):
    """A word, or else a list in brackets."""

    line: int
    word: str
    items: list["_Form"]


# Inputs are numbered from 0, and outputs from -1 downwards. None stands for the constant 1.
_Linear: TypeAlias = dict[int | None, float]
_Cases: TypeAlias = list[tuple[Atom, ...]]  # one of them holds, with all its comparisons


def is_vnnlib(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith((".vnnlib", ".smt2"))


def read_property(path: Path, circuit: Circuit) -> Claim:
    reader, asserted = _Reader(path, circuit.core), []
    for form in reader.parse(text_of(path, _unpacked(path))):
        command, *arguments = form.items or [form]
        if command.word == "assert" and len(arguments) == 1:
            asserted.append(arguments[0])
        elif command.word in ("declare-const", "declare-fun", "declare-network") and arguments:
            reader.declare(form)
        elif command.word not in _PASSED_OVER or not form.items:
            raise reader.error(form, f"{command.word[:40]!r} is not read here. Declare variables and make assertions.")
    outputs, faults = reader.outputs(), defaultdict[frozenset[Atom], list[Fault]](list)
    for case in reader.all_of(map(reader.cases, asserted)):
        on_outputs = (atom for atom in case if atom.weights[0][0] < 0)
        fault = tuple(Atom(tuple((outputs[~i], w) for i, w in atom.weights), atom.limit) for atom in on_outputs)
        faults[frozenset(atom for atom in case if atom.weights[0][0] >= 0)].append(fault)
    regions = ((_region(path, circuit, atoms), tuple(own)) for atoms, own in faults.items())
    if not (cases := tuple((region, own) for region, own in regions if not region.empty)):
        raise ExportError(f"{path}: no input meets the assertions, so there is nothing to prove. Mend the bounds on X.")
    used = {output for _, own in cases for fault in own for atom in fault for output, _ in atom.weights}
    if not used:
        raise ExportError(f"{path} asserts nothing of the outputs. Add what must not happen, as (assert (>= Y_0 0.5)).")
    names = {output: f"Y_{i}" for i, output in enumerate(outputs) if output in used}
    return Claim(Path(re.sub(r"(?i)\.gz$", "", path.name)).stem, cases, names, str(path))


def _unpacked(path: Path) -> bytes:
    data = read_bytes(path, MAX_BYTES)
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error):
        raise ExportError(f"{path} is a gzip file that is damaged or cut short. Fetch it again.") from None
    if len(data) > MAX_BYTES:
        raise ExportError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 20} MiB. Split the property.")
    return data


def _region(path: Path, circuit: Circuit, atoms: Iterable[Atom]) -> Region:
    sensors, sums = split_ranges(SumRange(weights, -math.inf, limit) for weights, limit in sorted(atoms))
    if len(sums) > 2 * MAX_SUMS:
        raise ExportError(f"{path} bounds more sums of inputs than the limit of {2 * MAX_SUMS}. Leave some out.")
    return Region.of(circuit, sensors, sums)


class _Reader:
    def __init__(self, path: Path, circuit: Circuit) -> None:
        self._path, self._circuit = path, circuit
        self._variables: dict[str, int] = {}
        self._comparisons = 0

    def parse(self, text: str) -> list[_Form]:
        line, open_forms = 1, [_Form(1, "", [])]
        for token in _TOKEN.findall(text):
            if token == "\n":
                line += 1
            elif token == ")":
                if len(open_forms) == 1:
                    raise self.error(_Form(line, "", []), "this bracket closes nothing. Delete it.")
                open_forms.pop()
            elif token[0] != ";":
                open_forms[-1].items.append(form := _Form(line, "" if token == "(" else "".join(token.split()), []))
                open_forms += [form] * (token == "(")
                if len(open_forms) > MAX_DEPTH:
                    raise self.error(form, f"this nests deeper than the limit of {MAX_DEPTH}. Check the brackets.")
        if len(open_forms) > 1:
            raise self.error(open_forms[1], "a bracket opens here and is never closed. Close it.")
        return open_forms[0].items

    def declare(self, form: _Form) -> None:
        """Version 1 declares X_0, X_1 and so on. Version 2 declares whole tensors, inside a network."""
        if form.items[0].word != "declare-network":
            if not (match := re.fullmatch(r"([XY])_(\d{1,9})", form.items[1].word)):
                raise self.error(form, "name the inputs X_0, X_1 and so on, and the outputs Y_0, Y_1 and so on.")
            self._variables[match[0]] = int(match[2]) if match[1] == "X" else ~int(match[2])
            return
        if self._variables:
            raise self.error(form, "only one network can be checked. Declare it alone.")
        counts = {"declare-input": 0, "declare-output": 0}
        for tensor in form.items[2:]:
            kind, name, _, size, *_ = [*(item.word for item in tensor.items), "", "", "", ""]
            shape = [int(length) for length in re.findall(r"-?\d+", size[:200])]
            if kind not in counts or not size.startswith("["):
                raise self.error(tensor, "declare inputs and outputs here, as in (declare-input X Real [11]).")
            if min(shape, default=1) < 1 or counts[kind] + math.prod(shape) > MAX_VARIABLES:
                raise self.error(
                    tensor, f"the shape {size[:40]} is empty, or passes {MAX_VARIABLES:,} values. Mend it."
                )
            for index in np.ndindex(*shape):
                key = f"{name}[{','.join(map(str, index))}]" if shape else name
                self._variables[key] = counts[kind] if kind == "declare-input" else ~counts[kind]
                counts[kind] += 1

    def outputs(self) -> list[int]:
        """Return which of the device's outputs each Y is: the actions, or else the scores of their choices."""
        circuit, declared = self._circuit, set(self._variables.values())
        inputs, count = sum(i >= 0 for i in declared), sum(i < 0 for i in declared)
        actions = list(range(len(circuit.actions)))
        scores = [len(actions) + group for action in circuit.actions if action.discrete for group in action.groups]
        outputs = scores if scores and count == len(scores) != len(actions) else actions
        if declared != set(range(-len(outputs), len(circuit.sensors))):
            scored = f" with {len(scores)} scores" * bool(scores)
            raise ExportError(
                f"{self._path} declares {inputs} inputs and {count} outputs, but the circuit has "
                f"{len(circuit.sensors)} sensors and {len(actions)} actions{scored}. "
                "Declare them all, numbered from 0."
            )
        if outputs is scores and circuit.guards:
            raise ExportError(f"{self._path} speaks of scores, which guards overrule. Declare one Y for each action.")
        return outputs

    def cases(self, form: _Form, negated: bool = False) -> _Cases:
        operator, operands = (form.items[0].word, form.items[1:]) if form.items else ("", [])
        if operator == "not" and len(operands) == 1:
            return self.cases(operands[0], not negated)
        if operator in ("and", "or") and operands:
            parts = (self.cases(operand, negated) for operand in operands)
            return self.all_of(parts) if (operator == "and") != negated else self._any_of(parts)
        if operator not in _OPPOSITE or len(operands) < 2 or (operator in ("!=", "distinct") and len(operands) > 2):
            raise self.error(form, "a comparison belongs here, or `and`, `or` or `not` of comparisons.")
        operator = _OPPOSITE[operator] if negated else operator
        parts = (self._compare(form, operator, *pair) for pair in pairwise(map(self._linear, operands)))
        return self._any_of(parts) if negated else self.all_of(parts)

    def all_of(self, parts: Iterable[_Cases]) -> _Cases:
        listed, count = [], 1
        for part in parts:
            listed.append(part)
            self._limit(count := count * len(part), 0)
        self._limit(count, count * sum(max(map(len, part), default=0) for part in listed))
        return [tuple(atom for case in chosen for atom in case) for chosen in product(*listed)]

    def error(self, form: _Form, message: str) -> ExportError:
        return ExportError(f"{self._path}, line {form.line}: {message}")

    def _any_of(self, parts: Iterable[_Cases]) -> _Cases:
        cases: _Cases = []
        for part in parts:
            cases += part
            self._limit(len(cases), 0)
        return cases

    def _limit(self, cases: int, comparisons: int) -> None:
        self._comparisons += comparisons
        if cases > MAX_CASES or self._comparisons > MAX_COMPARISONS:
            raise ExportError(
                f"{self._path}: multiplied out, the assertions pass the limit of {MAX_CASES:,} cases or "
                f"{MAX_COMPARISONS:,} comparisons. Split the property."
            )

    def _compare(self, form: _Form, operator: str, left: _Linear, right: _Linear) -> _Cases:
        if operator in ("=", "=="):
            return self.all_of(self._compare(form, own, left, right) for own in ("<=", ">="))
        if operator in ("!=", "distinct"):
            return self._any_of(self._compare(form, own, left, right) for own in ("<", ">"))
        excess = _combined([left, right], (1, -1) if "<" in operator else (-1, 1))
        limit = -excess.pop(None, 0.0)
        weights = tuple(sorted((i, weight) for i, weight in excess.items() if i is not None and weight))
        if math.isnan(limit) or not all(1e-30 < abs(weight) < 1e30 for _, weight in weights):
            raise self.error(form, "a number here is too large or too small. Check the exponents.")
        if weights and weights[0][0] < 0 and (weights[-1][0] >= 0 or len(weights) > 2):
            raise self.error(form, "a comparison may hold inputs, or else one or two outputs. Rewrite this one.")
        limit = limit if "=" in operator else float(np.nextafter(limit, -np.inf))
        if math.isinf(limit) or not weights:
            return [()] if limit >= 0 else []
        return [(Atom(weights, limit),)]

    def _linear(self, form: _Form) -> _Linear:
        if form.word in self._variables:
            return {self._variables[form.word]: 1.0}
        if _NUMBER.fullmatch(form.word):
            return {None: float(form.word)}
        if not form.items:
            raise self.error(form, f"{form.word[:40]!r} is neither a number nor declared. Declare it, or mend it.")
        operator, terms = form.items[0].word, list(map(self._linear, form.items[1:]))
        constants = [term[None] for term in terms if term.keys() == {None}]
        varying = [term for term in terms if term.keys() != {None}]
        if operator == "+" and terms:
            return _combined(terms, [1] * len(terms))
        if operator == "-" and terms:
            return _combined(terms, [1] * (len(terms) > 1) + [-1] * max(len(terms) - 1, 1))
        if operator == "*" and terms and len(varying) <= 1:
            return _combined(varying or [{None: 1.0}], [math.prod(constants)])
        if operator == "/" and len(terms) == 2 and terms[1].keys() == {None} and terms[1][None]:
            return {key: value / terms[1][None] for key, value in terms[0].items()}
        raise self.error(form, "only sums, and multiples of a variable by a number, are read. Rewrite this term.")


def _combined(terms: list[_Linear], factors: Iterable[float]) -> _Linear:
    total: _Linear = defaultdict(float)
    for term, factor in zip(terms, factors, strict=True):
        for key, value in term.items():
            total[key] += factor * value
    return dict(total)
