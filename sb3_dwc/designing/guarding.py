"""The user's rules and the plant's limits, as guards that every candidate drives through."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from hw_export import load_circuit
from hw_export.circuit.carry import guards_alone
from hw_export.files.yaml_file import Node
from hw_export.plant.guards import add_plant_guards
from hw_export.plant.plant_file import read_plant
from hw_export.ports.layout import build_interface
from hw_export.rules import read_rules
from hw_export.rules.guard import add_guards
from sb3_dwc.designing.building import Builder
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.set_points import Error
from sb3_dwc.designing.survey import Survey
from sb3_dwc.designing.words import with_sensor_words

_BITS = 14  # of the sensors' words, which are chosen before any law can show that fewer would do


def guarded(builder: Builder, survey: Survey, errors: tuple[Error, ...], rules: Node, seconds: float) -> Harness:
    """Return the builder's harness with guards. They are made for words, so this settles those too."""

    def on_words(edges: dict[int, list[float]]) -> Builder:
        own = with_sensor_words(builder.harness, builder.readings, survey.trace, errors, _BITS, edges)
        return replace(builder, harness=own)

    circuit = load_circuit(on_words({}).idle_model(survey.trace))
    interface, edges = build_interface(circuit), defaultdict[int, list[float]](list)
    stated = read_rules(rules, circuit, interface, beside_plant=True)
    ranges: list[Any] = [own for rule in stated for own in rule.sensors]
    if plant := read_plant(rules, circuit, interface):
        ranges += [(sensor, *plant.keep[state]) for sensor, state in enumerate(plant.reads) if state is not None]
    for sensor, *ends in ranges:
        edges[sensor] += filter(np.isfinite, ends)
    builder = on_words(edges)
    circuit = add_guards(load_circuit(builder.idle_model(survey.trace)), rules, beside_plant=True)
    sensors, _, rewards, alive = survey.trace
    good = sensors[1:][alive & (rewards >= np.quantile(rewards[alive], 0.75))]
    circuit = add_plant_guards(circuit, build_interface(circuit), rules, good.astype(np.float32), seconds)
    return replace(builder.harness, guards=guards_alone(circuit) if circuit.guards else None)
