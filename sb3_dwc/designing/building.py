"""From a blueprint to an SB3 model with the same actions, and from that to its size and its episodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO, SAC

from hw_export.circuit import Circuit
from hw_export.circuit.json_text import circuit_text
from hw_export.fpga.parts import SERIES_7
from hw_export.ports import Answers
from hw_export.ports.layout import build_interface
from hw_export.ports.remembered import record_of
from sb3_dwc.actuation import Actuation
from sb3_dwc.designing.bench import Actor, Trace, by_controller
from sb3_dwc.designing.blueprint import Blueprint
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.linear import Blocks, Linear
from sb3_dwc.designing.logic import Logic, choosing
from sb3_dwc.designing.rounding import Rounding
from sb3_dwc.designing.survey import Glance
from sb3_dwc.distillation.budget.columns import channel_on
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.student import NO_SUMS
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.student import fit_encoder, make_student, settle
from sb3_dwc.head import choices


@dataclass(frozen=True)
class Builder:
    """:param harness: With a word for every sensor."""

    glance: Glance
    readings: Readings
    harness: Harness

    @property
    def is_discrete(self) -> bool:
        return bool(choices(self.glance.action_space))

    @property
    def io(self) -> dict[str, Any]:
        """The words, as an ``--io`` file holds them."""
        (sensors, actions), own = self.readings.channels, self.harness
        driven = actions if self.is_discrete else list(map(channel_on, actions, own.actions))
        return record_of(list(map(channel_on, sensors, own.sensors)), driven)

    def idle_model(self, trace: Trace) -> SAC | PPO:
        """Return one whose actions stand still, with the statistics of a trace."""
        blocks = Blocks.of(len(self.harness.sensors), count := len(self.harness.actions), 0)
        law = Linear(np.zeros((count, blocks.ramps.stop)), self.harness.ends.mean(axis=0), (), np.zeros((0, 2)))
        rounding = Rounding(law, self.harness, trace, Prices(SERIES_7.name), self.is_discrete)
        return self.model(rounding.plain()[0], rounding)

    @th.no_grad()
    def model(self, blueprint: Blueprint, rounding: Rounding) -> SAC | PPO:
        """It has only the registers that it or its guards read."""
        count, guards = len(self.harness.sensors), self.harness.guards
        kept = sorted({*range(count + len(self.harness.guard_rules)), *blueprint.columns})
        places = {column: place for place, column in enumerate(kept)}
        logic = choosing(blueprint.laws, rounding.cuts) if self.is_discrete else blueprint.bends
        shape: dict[str, Any] = {"lut_layers": [len(blueprint.laws)], "wiring": "random", "sums": NO_SUMS}
        if logic:
            width = max(len(group.luts) for group in logic.groups)
            shape |= {"lut_layers": [width * len(logic.groups)], "lut_inputs": 2, "sums": _design(logic, places)}
        model = make_student(self.glance, shape, [blueprint.rules[column - count] for column in kept[count:]])
        controller: Any = model.policy.controller
        notes: dict[str, Any] = {"guards": circuit_text(guards) if guards else "", "io": self.io}
        if not self.is_discrete:
            notes["knots"] = [[[-1.0, 1.0], ends] for ends in self.harness.ends.T.tolist()]
            notes["dtype"] = np.result_type(self.glance.action_space.dtype, np.float32).name
            controller.laws = tuple(law.renumbered(places) for law in blueprint.laws)
        controller.actuation = Actuation(**notes)
        fit_encoder(controller, th.from_numpy(rounding.states[:, kept]))
        controller.layers[0].tables.fill_(-1)
        if logic:
            _copy_luts(logic, controller)
        settle(controller)
        return model


def _design(logic: Logic, places: dict[int, int]) -> dict[str, Any]:
    return {
        "codes": [[places[column], *logic.cuts[column][1:]] for column in logic.columns],
        "terms": [[[places[column], *rest] for column, *rest in own] for own in logic.sums],
        "thresholds": [[own for number, own in logic.tests if number == index] for index in range(len(logic.sums))],
    }


def _copy_luts(logic: Logic, controller: Any) -> None:
    """A policy's groups are equal, so the smaller ones are filled with LUTs that give 0. The export removes those."""
    layer, width, tests = controller.layers[0], controller.head.group_size, logic.tests
    sources = th.zeros(len(layer.tables), 2, dtype=th.int32)
    for index, group in enumerate(logic.groups):
        for row, lut in enumerate(group.luts, index * width):
            sources[row] = th.tensor([tests.index(test[:2]) for test in lut[:2]])
            layer.tables[row] = (
                2.0 * ((th.arange(4) == lut.first.above + 2 * lut.second.above) != bool(lut.inverted)) - 1
            )
        controller.head.log_alpha[index] = np.log(group.step * width)
        controller.head.beta[index] = float(group.logits(width / 2))
    layer.wiring.connect(sources.flatten())


def drive_exports(circuits: Sequence[Circuit]) -> Actor:
    """Each acts as its default export does, from word to word."""
    runs = [(own, build_interface(own), lanes) for own, lanes in by_controller(list(circuits))]
    answers, states = [Answers(own, ports) for own, ports, _ in runs], [None] * len(runs)

    def act(sensors: np.ndarray) -> np.ndarray:
        actions = []
        for index, (circuit, ports, lanes) in enumerate(runs):
            words = np.transpose([port.quantize(own) for port, own in zip(ports.inputs, sensors[lanes].T, strict=True)])
            words, _, states[index] = answers[index].step(words, states[index])
            values = np.transpose([port.value(own) for port, own in zip(ports.outputs, words.T, strict=True)])
            actions.append(np.rint(values) if circuit.actions[0].discrete else values)
        return np.concatenate(actions)

    return act
