"""A controller in whole numbers, before it is a model: it acts exactly as its circuit will."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hw_export.circuit.memory import Registers, Rule
from sb3_dwc.designing.bench import Actor, by_controller
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.logic import Logic
from sb3_dwc.distillation.budget.codes import Cut
from sb3_dwc.distillation.direct.digits import rough_luts
from sb3_dwc.law import Law


@dataclass(frozen=True, eq=False)
class Blueprint:
    """Its columns are the sensors, and then a register for each of ``rules``, which it need not all read.

    :param tolls: The finest code of each column, and roughly the LUTs that reading it takes.
    :param bends: What corrects the laws.
    """

    rules: tuple[Rule, ...]
    tolls: Mapping[Cut, float]
    laws: tuple[Law, ...]
    bends: Logic | None = None

    @property
    def rough_luts(self) -> float:
        return rough_luts(self.laws, self.tolls) + (self.bends.rough_luts if self.bends else 0)

    @property
    def columns(self) -> set[int]:
        return {column for own in (*self.laws, self.bends) if own for column in own.columns}

    def actions(self, values: np.ndarray) -> np.ndarray:
        """Map float32 ``[batch, columns]`` to ``[batch, actions]``, before guards."""
        if not self.bends:
            return np.transpose([law.actions(values) for law in self.laws])
        outputs = zip(self.laws, self.bends.outputs(values).T, strict=True)
        return np.transpose([law.actions(values, law.corrections(own)) for law, own in outputs])

    def neighbours(self, states: np.ndarray) -> Iterator["Blueprint"]:
        """Yield those with one term dropped, halved, doubled or coarser, or with another bias."""
        for index, law in enumerate(self.laws):
            for other in _moves(law, states):
                yield replace(self, laws=(*self.laws[:index], other, *self.laws[index + 1 :]))


def _moves(law: Law, states: np.ndarray) -> Iterator[Law]:
    totals = law.totals(states)
    for place, (code, shift, weight) in enumerate(law.terms):
        has_bits = shift + 1 < law.codes[code].bits
        ways = [[], [(code, shift, 2 * weight)]]
        ways += [[(code, shift + 1, weight)], [(code, shift + 1, 2 * weight)]] * has_bits
        for way in ways:
            if terms := (*law.terms[:place], *way, *law.terms[place + 1 :]):
                read = sorted({own[0] for own in terms})
                terms = tuple((read.index(own), *rest) for own, *rest in terms)  # type: ignore[misc]
                other = replace(law, codes=tuple(law.codes[own] for own in read), terms=terms)
                # A coarser grain would change the corrections.
                if not law.reach or other.grain == law.grain:
                    yield replace(other, constant=law.constant + round(np.median(totals - other.totals(states))))
    spread = np.diff(np.quantile(totals, [0.25, 0.75])).item()
    for step in {round(share * spread) for share in (-0.1, -0.02, 0.02, 0.1)} - {0}:
        yield replace(law, constant=law.constant + step)


def drive_blueprints(harness: Harness, blueprints: list[Blueprint]) -> Actor:
    """All have the same rules."""
    registers = Registers(blueprints[0].rules, len(harness.sensors), len(harness.actions))
    state, runs = registers.start(len(blueprints)), by_controller(blueprints)

    def act(sensors: np.ndarray, last: np.ndarray) -> np.ndarray:
        nonlocal state
        held, state = registers.step(registers.driven(state, last), sensors)
        values = np.concatenate([sensors, held], axis=1)
        return np.concatenate([own.actions(values[lanes]) for own, lanes in runs])

    return harness.actor(act, len(blueprints))
