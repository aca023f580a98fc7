"""Equations as text, parsed into a list of operations. Nothing in them is ever run as Python.

Numbers are exact fractions, and like terms are collected, so ``x - 0.1 * x`` becomes one term.
"""

import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

from hw_export.errors import ExportError, did_you_mean
from hw_export.files.text import NARROW

MAX_CHARACTERS, MAX_DEPTH, MAX_OPERATIONS, MAX_POWER = 4_000, 40, 2_000, 64
ONE = -1  # stands among the terms for the number 1
Terms = dict[int, Fraction]  # the factor of each operation in a sum

_TYPESET = NARROW | str.maketrans({"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u00b2": "^2"})
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[^\W\d][\w.]*|\*\*|\S")
_PLAIN = ("abs", "exp", "log", "sin", "cos", "asin", "atan", "tanh", "sign", "floor", "round")
_ARGUMENTS = dict.fromkeys((*_PLAIN, "sqrt", "tan", "acos", "sinh", "cosh", "ceil"), 1)
_ARGUMENTS |= {"min": 2, "max": 2, "pow": 2, "clip": 3}
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "clamp": "clip"}


class Operation(NamedTuple):
    """One step of a calculation, whose ``arguments`` are earlier ones.

    :param numbers: An input's position, a power's exponent, or a sum's factors and then its constant.
    """

    kind: str
    arguments: tuple[int, ...] = ()
    numbers: tuple[Fraction, ...] = ()


class Equations:
    """The operations of all equations. Each stands once, with the place where it was first written."""

    def __init__(self, place: str) -> None:
        self.operations: list[Operation] = []
        self.places: list[str] = []
        self._numbers: dict[Operation, int] = {}
        self._place, self._depth = place, 0

    def input(self, position: int) -> Terms:
        return self._new("input", numbers=(Fraction(position),))

    def parse(self, text: str, place: str, lookup: Callable[[str], Terms]) -> Terms:
        """Read an equation. ``lookup`` gives what a name stands for, and may parse another."""
        outer, self._place = self._place, place
        if len(text) > MAX_CHARACTERS:
            raise self._error(f"the equation passes the limit of {MAX_CHARACTERS:,} characters. Split it with `let`.")
        tokens = ["", *reversed(tokens_of(text))]
        terms = self._sum(tokens, lookup)
        self._expect(tokens, "")
        self.number(terms)
        self._place = outer
        return terms

    def number(self, terms: Terms) -> int:
        """Return the position of the operation that gives these terms' total."""
        varying = sorted(set(terms) - {ONE})
        if len(terms) == 1 and varying and terms[varying[0]] == 1:
            return varying[0]
        factors = (*(terms[own] for own in varying), terms.get(ONE, Fraction(0)))
        return self._intern(Operation("sum", tuple(varying), factors))

    def _intern(self, operation: Operation) -> int:
        if operation not in self._numbers:
            if len(self.operations) == MAX_OPERATIONS:
                raise self._error(f"the equations pass the limit of {MAX_OPERATIONS:,} operations. Simplify them.")
            self._numbers[operation] = len(self.operations)
            self.operations.append(operation)
            self.places.append(self._place)
        return self._numbers[operation]

    def _new(self, kind: str, *arguments: Terms, numbers: tuple[Fraction, ...] = ()) -> Terms:
        return {self._intern(Operation(kind, tuple(map(self.number, arguments)), numbers)): Fraction(1)}

    def _sum(self, tokens: list[str], lookup: Callable[[str], Terms]) -> Terms:
        total = self._product(tokens, lookup)
        while tokens[-1] in ("+", "-"):
            total = self.weighed((1, total), (1 if tokens.pop() == "+" else -1, self._product(tokens, lookup)))
        return total

    def _product(self, tokens: list[str], lookup: Callable[[str], Terms]) -> Terms:
        product = self._factor(tokens, lookup)
        while tokens[-1] in ("*", "/"):
            divides, factor = tokens.pop() == "/", self._factor(tokens, lookup)
            product = self._times(product, self._inverse(factor) if divides else factor)
        return product

    def _factor(self, tokens: list[str], lookup: Callable[[str], Terms]) -> Terms:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._error(f"the equation passes the limit of {MAX_DEPTH} levels. Name parts earlier, under `let`.")
        if tokens[-1] in ("+", "-"):
            factor = self.weighed((1 if tokens.pop() == "+" else -1, self._factor(tokens, lookup)))
        else:
            factor = self._atom(tokens, lookup)
            if tokens[-1] in ("**", "^"):
                tokens.pop()
                factor = self._power(factor, self._factor(tokens, lookup))
        self._depth -= 1
        return factor

    def _atom(self, tokens: list[str], lookup: Callable[[str], Terms]) -> Terms:
        if re.match(r"\.?[0-9]", tokens[-1]):
            if re.search(r"[eE][+-]?0*[1-9][0-9]{3}", tokens[-1]) or len(tokens[-1]) > 200:
                raise self._error(f"{tokens[-1][:40]} is no ordinary number. Change the units.")
            return self.weighed((Fraction(tokens.pop()), {ONE: Fraction(1)}))
        if not re.match(r"[^\W\d]", tokens[-1]):
            self._expect(tokens, "(", "a number or a name")
            inner = self._sum(tokens, lookup)
            self._expect(tokens, ")")
            return inner
        name = tokens.pop()
        if tokens[-1] != "(":
            return self._new("pi") if name in ("pi", "\u03c0") else lookup(name)
        if (function := _SYNONYMS.get(name.lower(), name.lower())) not in _ARGUMENTS:
            remedy = did_you_mean(name.rpartition(".")[2], _ARGUMENTS, f"Use {', '.join(sorted(_ARGUMENTS))}.")
            raise self._error(f"{name[:80]!r} is no function of an equation, which is never run as Python. {remedy}")
        arguments: list[Terms] = []
        while not arguments or tokens[-1] == ",":
            tokens.pop()
            arguments.append(self._sum(tokens, lookup))
        self._expect(tokens, ")")
        count = _ARGUMENTS[function]
        if len(arguments) < count or (len(arguments) > count and function not in ("min", "max")):
            raise self._error(f"{name} takes {count} value{'s' * (count > 1)}, and not {len(arguments)}. Mend it.")
        return self._call(function, *arguments)

    def _call(self, function: str, first: Terms, *others: Terms) -> Terms:
        half = Fraction(1, 2)
        match function:
            case "min" | "max":
                for other in others:
                    first = self._new(function, first, other)
                return first
            case "clip":
                return self._new("min", self._new("max", first, others[0]), others[1])
            case "pow" | "sqrt":
                return self._power(first, others[0] if others else {ONE: half})
            case "tan":
                return self._times(self._new("sin", first), self._inverse(self._new("cos", first)))
            case "acos":
                return self.weighed((half, self._new("pi")), (-1, self._new("asin", first)))
            case "ceil":
                return self.weighed((-1, self._new("floor", self.weighed((-1, first)))))
            case "sinh" | "cosh":
                falling = self._new("exp", self.weighed((-1, first)))
                return self.weighed((half, self._new("exp", first)), (half if function == "cosh" else -half, falling))
        return self._new(function, first)

    def weighed(self, *parts: tuple[Fraction | int, Terms]) -> Terms:
        total: Terms = {}
        for weight, terms in parts:
            for own, factor in terms.items():
                total[own] = total.get(own, 0) + weight * factor
        total = {own: factor for own, factor in total.items() if factor}
        if not all(1e-150 < abs(factor) < 1e150 for factor in total.values()):
            raise self._error("a number here is beyond 1e150 or below 1e-150 in size. Change the units.")
        return {self.number(total): Fraction(1)} if _is_long(total.values()) else total

    def _times(self, first: Terms, second: Terms) -> Terms:
        for one, other in ((first, second), (second, first)):
            if set(one) <= {ONE}:
                return self.weighed((one.get(ONE, 0), other))
        (weight, first), (other_weight, second) = _unscaled(first), _unscaled(second)
        pair = sorted((first, second), key=self.number)
        product = self._new("power", first, numbers=(Fraction(2),)) if first == second else self._new("times", *pair)
        return self.weighed((weight * other_weight, product))

    def _inverse(self, terms: Terms) -> Terms:
        if not terms:
            raise self._error("this divides by zero. Mend the equation.")
        weight, terms = _unscaled(terms)
        return self.weighed((1 / weight, terms if set(terms) == {ONE} else self._new("inverse", terms)))

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        if not set(exponent) <= {ONE}:
            return self._new("exp", self._times(exponent, self._new("log", base)))
        if abs(power := exponent.get(ONE, Fraction(0))) > MAX_POWER:
            raise self._error(f"the power {float(power):g} passes the limit of {MAX_POWER}. Write it with exp and log.")
        if power < 0:
            return self._inverse(self._power(base, {ONE: -power}))
        if power.denominator == 1 and (set(base) <= {ONE} or not power):
            return self.weighed((base.get(ONE, Fraction(0)) ** int(power), {ONE: Fraction(1)}))
        return base if power == 1 else self._new("power", base, numbers=(power,))

    def _expect(self, tokens: list[str], wanted: str, words: str = "") -> None:
        if (found := tokens.pop()) == wanted:
            return
        words = words or ("`)`" if wanted else "an operator")
        if not found:
            raise self._error(f"the equation ends where {words} belongs. Complete it.")
        remedy = "An equation has numbers, names, + - * / ^ and functions such as sin, and is never run as Python."
        if found == ",":
            remedy = "Write a decimal point, not a comma."
        elif found in ("if", "<", ">"):
            remedy = "An equation has no conditions. Use min, max, clip or sign."
        elif re.match(r"[\w(]", found):
            remedy = "Write * for a product, and leave out units."
        raise self._error(f"{found[:80]!r} stands where {words} belongs. {remedy}")

    def _error(self, message: str) -> ExportError:
        return ExportError(f"{self._place}: {message}")


def tokens_of(text: str) -> list[str]:
    return _TOKEN.findall(text.translate(_TYPESET))


def _unscaled(terms: Terms) -> tuple[Fraction, Terms]:
    """Take the factor out of a single term, so that products of the same names are one operation."""
    return (Fraction(1), terms) if len(terms) != 1 else (next(iter(terms.values())), dict.fromkeys(terms, Fraction(1)))


def _is_long(factors: Iterable[Fraction]) -> bool:
    """Repeated products double a fraction's digits, so a long one takes no part in further exact arithmetic."""
    return any(factor.denominator.bit_length() > 4096 for factor in factors)
