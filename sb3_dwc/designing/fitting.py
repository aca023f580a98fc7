"""Fitting a law into the budget: its words, its limits and its digits are all chosen in closed loop."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from stable_baselines3 import PPO, SAC

from sb3_dwc.designing.bench import Bench, Trace, score_of
from sb3_dwc.designing.blueprint import Blueprint, drive_blueprints
from sb3_dwc.designing.building import Builder
from sb3_dwc.designing.crew import OutOfTime
from sb3_dwc.designing.linear import Linear, drive_linear
from sb3_dwc.designing.rounding import Rounding
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.student import exported_luts

_NO_LOSS = 0.004  # as a share of the cost
_MOST_NEIGHBOURS = 80
_LEAST = 12  # LUTs that any design takes, so that sizes near 0 do not compare as far apart


class Fitted(NamedTuple):
    blueprint: Blueprint
    rounding: Rounding
    model: SAC | PPO
    luts: int


def is_level(bench: Bench, score: float, goal: float) -> bool:
    return score >= goal - _NO_LOSS * bench.cost(goal)


class Fitter:
    """``smallest`` has the fewest LUTs of any circuit that was too large.

    :param fixed: The LUTs that the guards take.
    """

    def __init__(self, bench: Bench, builder: Builder, prices: Prices, budget: int, fixed: int) -> None:
        self._bench, self._builder, self._prices, self._budget, self._fixed = bench, builder, prices, budget, fixed
        self._drive, self.smallest = partial(drive_blueprints, builder.harness), np.inf

    def _priced(self, blueprint: Blueprint, rounding: Rounding) -> Fitted:
        model = self._builder.model(blueprint, rounding)
        # Yosys now and then takes a LUT more for an adder than the exporter has planned.
        return Fitted(blueprint, rounding, model, exported_luts(model, self._prices.family) + len(blueprint.laws) + 1)

    def _with_cheap_limits(self, law: Linear, trace: Trace) -> Linear:
        """Powers of two take no comparators. If it costs nothing, a total can sweep its action's whole range."""
        bench, harness = self._bench, self._builder.harness
        gains = np.abs(law.weights[:, law.blocks.totals]) + 1e-100
        whole = (harness.ranges[:, None] / gains).min(axis=0)[:, None] * [-1, 1]
        units = np.array([abs(harness.sensors[own.reading].scale) for own in law.errors])[:, None]  # type: ignore[union-attr]
        reached = np.abs(law.columns(harness, trace)[trace.alive][:, law.blocks.totals]).max(axis=0)[:, None]
        whole = np.sign(whole) * np.minimum(np.abs(whole), 16 * reached + units)
        tried = [np.sign(own) * 2 ** np.rint(np.log2(np.abs(own) / units)) * units for own in (whole, law.limits)]
        laws = [replace(law, limits=limits) for limits in (*tried, law.limits)]
        scores = list(
            map(score_of, bench.play(partial(drive_linear, harness), laws, bench.seeds(bench.affordable(16, 0.05))))
        )
        return next(own for own, score in zip(laws, scores, strict=True) if is_level(bench, score, scores[-1]))

    def _ranked(self, blueprints: list[Blueprint], episodes: int = 32) -> list[Blueprint]:
        count, sizes = len(blueprints), [own.rough_luts + self._fixed + _LEAST for own in blueprints]
        heats = [(count, 2), (max(count // 2, 2), 4), (max(count // 6, 2), episodes // 2)][2 * (count <= 2) :]
        return [own for own, _ in self._bench.race(self._drive, blueprints, heats, sizes)]

    def fit(self, law: Linear, trace: Trace) -> Fitted | None:
        """Return the best rounding that fits. With no time for episodes, that is the finest."""
        with suppress(OutOfTime):
            law = self._with_cheap_limits(law, trace) if law.errors else law
        rounding = Rounding(law, self._builder.harness, trace, self._prices, self._builder.is_discrete)
        plain, room = rounding.plain(), float(self._budget - self._fixed)
        while True:
            field = list(rounding.bent(plain, room)) if law.ramps else plain
            if not (field := [own for own in field if own.rough_luts <= room] or plain[:1] * (not law.ramps)):
                return None
            try:
                best = self._ranked(field)[0] if len(field) > 1 else field[0]
            except OutOfTime:
                best = field[-1]
            if (fitted := self._priced(best, rounding)).luts <= self._budget:
                return fitted
            self.smallest = min(self.smallest, fitted.luts)
            if best is plain[0]:
                return None
            shrunk = best.rough_luts * (self._budget - self._fixed) / max(fitted.luts - self._fixed, 1)
            room = min(shrunk, best.rough_luts - 1, room - 1)

    def improved(self, fitted: Fitted) -> Fitted | None:
        """Return a neighbour that does better in its own arithmetic, or as well with less, if one fits."""
        own, bench = fitted.blueprint, self._bench
        room = own.rough_luts + self._budget - fitted.luts
        field = [one for one in own.neighbours(fitted.rounding.states) if one.rough_luts <= room]
        field = [field[i] for i in bench.rng.permutation(len(field))[: bench.affordable(_MOST_NEIGHBOURS, 0.1)]]
        # The winner of so many has been lucky, so it must beat the present one on further episodes.
        if len(field) < 2 or (best := self._ranked([own, self._ranked(field, 16)[0]], 64)[0]) is own:
            return None
        return better if (better := self._priced(best, fitted.rounding)).luts <= self._budget else None
