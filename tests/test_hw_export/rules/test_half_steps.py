"""Rules whose ends lie halfway between two words, where float32 and float64 can round to different ones."""

import json
import os
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from brute_force import act
from random_circuits import random_circuit

from hw_export import export
from hw_export.circuit import Group, Layer, Sensor
from hw_export.exporter import stages
from hw_export.rules import check

SEEDS = int(os.environ.get("RULES_SEEDS", 8))
LEVELS = 16


def design(rng):
    """Return a circuit whose action rises with each word of its two sensors, and those words."""
    scales = rng.choice([0.1, 0.3, 0.007, 1 / 3, 24 / 511], 2) * rng.choice([-1, 1], 2)
    offsets = rng.choice([0, 0, 0.05, -32.1], 2)
    values = np.sort(np.arange(-LEVELS // 2, LEVELS // 2) * scales[:, None] + offsets[:, None])
    bits = np.arange(2 * (LEVELS - 1), dtype=np.int32)
    base = random_circuit(0, sensors=2, actions=1, discrete=False, awkward=False)
    circuit = replace(
        base,
        sensors=tuple(Sensor(f"obs_{i}", -np.inf, np.inf, own.mean(), own.std()) for i, own in enumerate(values)),
        bit_sensors=bits // (LEVELS - 1),
        bit_thresholds=(values[:, 1:] - np.abs(scales)[:, None] / 4).astype(np.float32).ravel(),
        layers=(Layer(bits[:, None], np.full(len(bits), 2, np.uint64)),),
        groups=(Group(bits, np.arange(len(bits) + 1.0)),),
        actions=(replace(base.actions[0], low=0.0, high=float(len(bits))),),
    )
    inputs = [{"index": i, "bits": 4, "scale": scales[i], "offset": offsets[i]} for i in range(2)]
    output = {"index": 0, "bits": 8, "scale": rng.choice([-0.5, 0.5])}
    Path("io.yml").write_text(json.dumps({"inputs": inputs, "outputs": [output]}))
    return circuit, values


def half_steps(rng, values):
    """They are written as a user would write them, and the outermost lie beyond the words."""
    step = values[1] - values[0]
    return [float(f"{values[0] + step * (i - 0.5):.12g}") for i in sorted(rng.choice(LEVELS + 1, 2, replace=False))]


def readings(values, low, high):
    """Each end as a float64 and as a float32, the next of each type inwards, and every word between."""
    ends = [np.array([low, high], dtype) for dtype in (np.float64, np.float32)]
    return np.concatenate([*ends, *(np.nextafter(own, own[::-1]) for own in ends), values.clip(low, high)])


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_verdicts_and_guards_agree_with_the_words_of_every_reading(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stages, "VECTORS", 50)
    rng = np.random.default_rng(seed)
    circuit, values = design(rng)
    interface, rules, regions, verdicts = export(circuit, "hw", io="io.yml").interface, [], [], []
    for _ in range(4):
        box = [half_steps(rng, own) for own in values]
        regions.append(np.array(list(product(*(readings(own, *ends) for own, ends in zip(values, box, strict=True))))))
        actions = act(circuit, interface, regions[-1])
        low, high = actions.min(), actions.max()
        for allowed in ([low, high], [low + 0.5, np.inf], [-np.inf, high - 0.5]):
            rules.append({"when": dict(enumerate(box)), "then": {0: allowed}})
            verdicts.append(("proved" if allowed == [low, high] else "violated", (low, high)))
    assert [(result.verdict, *result.bounds.values()) for result in check("hw", rules)] == verdicts

    guards = [rule | {"then": {0: [40, 41]}} for rule in rules[::3]]
    guarded = export(circuit, "guarded", io="io.yml", guard=guards).circuit
    assert (act(guarded, interface, np.concatenate(regions)) == 40).all()
    assert [result.verdict for result in check("guarded", guards)] == ["proved"] * len(guards)
