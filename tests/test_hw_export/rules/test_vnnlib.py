import gzip
from itertools import product
from math import inf

import numpy as np
import pytest
from brute_force import cells, small_design
from random_circuits import random_circuit, with_random_guards

from hw_export import ExportError
from hw_export.rules import check

CIRCUIT = random_circuit(1, sensors=2, actions=2, widths=[24], discrete=False, awkward=False)
HEAD = "".join(f"(declare-const {name} Real)\n" for name in ("X_0", "X_1", "Y_0", "Y_1"))


@pytest.fixture
def decide(tmp_path):
    def decide(text, circuit=CIRCUIT):
        (tmp_path / "property.vnnlib").write_text(text)
        return check(circuit, tmp_path / "property.vnnlib")[0]

    return decide


def grid(circuit, box):
    return np.array(list(product(*(cells(circuit, None, i, *ends)[:, 1] for i, ends in enumerate(box)))))


def test_assertions_describe_what_must_not_happen(decide):
    """Two boxes, and a disjunction with a comparison of outputs, whose limit is just met or just missed."""
    boxes = [[(-1, 0.5), (-9, 1)], [(1.5, inf), (-inf, inf)]]
    actions = CIRCUIT.predict(np.vstack([grid(CIRCUIT, box) for box in boxes]))[0].astype(np.float64)
    gap = (actions[:, 0] - 2 * actions[:, 1]).max()
    inputs = "(assert (or (and (<= -1 X_0 0.5) (>= X_1 (- 9)) (not (> X_1 1e0))) (>= (* 2 X_0) 3))) ; two boxes\n"
    for operator, verdict in ((">", "proved"), (">=", "violated")):
        outputs = f"(assert (or ({operator} Y_0 (+ (* 2 Y_1) {gap})) (< Y_1 {actions[:, 1].min()})))"
        result = decide(HEAD + inputs + outputs)
        assert (result.name, result.verdict) == ("property", verdict)
        assert list(result.bounds.items()) == [(f"Y_{i}", (own.min(), own.max())) for i, own in enumerate(actions.T)]
    first, second = CIRCUIT.predict(np.array(result.counterexample))[0].tolist()
    assert first - 2 * second == gap
    assert any(
        all(low <= x <= high for x, (low, high) in zip(result.counterexample, box, strict=True)) for box in boxes
    )


def test_a_gzipped_property_is_read_within_the_limit(decide, tmp_path):
    text, path = HEAD + "(assert (> Y_0 1e9))", tmp_path / "property.vnnlib.gz"
    path.write_bytes(packed := gzip.compress(text.encode()))
    (result,) = check(CIRCUIT, path)
    assert (result.name, result.verdict, result.bounds) == ("property", "proved", decide(text).bounds)
    for content, message in ((packed[:-9], "cut short"), (gzip.compress(b" " * (2 << 20)), "limit of 1 MiB")):
        path.write_bytes(content)
        with pytest.raises(ExportError, match=message):
            check(CIRCUIT, path)


def test_version_2_declares_tensors(decide):
    head = "(vnnlib-version <2.0>) (declare-network f (declare-input in float32 [1, 2]) (declare-output out Real [2]))"
    top = CIRCUIT.predict(grid(CIRCUIT, [(-inf, inf), (0.5, 0.5)]))[0][:, 1].max().item()
    for operator, verdict in ((">", "proved"), ("==", "violated")):
        assert decide(f"{head} (assert (== in[0, 1] 0.5)) (assert ({operator} out[1] {top}))").verdict == verdict


def test_a_discrete_circuit_has_a_score_for_each_choice(decide):
    verdicts = set()
    for circuit in (small_design(seed, 0, 0, False)[0] for seed in range(30)):
        if circuit.actions[0].discrete and len(circuit.sensors) < 4:
            counts = circuit.popcounts(circuit.thermometer(grid(circuit, [(-inf, inf)] * len(circuit.sensors))))
            first, second = (circuit.groups[i].table[counts[:, i]] for i in (0, 1))
            names = [f"X_{i}" for i in range(len(circuit.sensors))] + [f"Y_{i}" for i in range(len(circuit.groups))]
            text = "".join(f"(declare-const {name} Real)" for name in names) + "(assert (> Y_0 (+ Y_1 2)))"
            verdicts.add(verdict := decide(text, circuit).verdict)
            assert verdict == ("violated" if (first > second + 2).any() else "proved")
            with pytest.raises(ExportError, match="guards overrule"):
                decide(text, with_random_guards(circuit, 1))
    assert len(verdicts) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "declares 0 inputs and 0 outputs, but the circuit has 2 sensors and 2 actions"),
        (HEAD + "(declare-const X_2 Real)", "declares 3 inputs"),
        (HEAD + "(declare-const Z Real)", "line 5: name the inputs X_0"),
        (HEAD + "(assert (>= X_0 1))", "nothing of the outputs"),
        (HEAD + "(assert (>= X_0 1)) (assert (< X_0 1)) (assert (>= Y_0 0))", "no input meets"),
        (HEAD + "(assert (>= Y_2 1))", "line 5: 'Y_2' is neither a number nor declared"),
        (HEAD + "(assert (>= Y_0 X_0))", "inputs, or else one or two outputs"),
        (HEAD + "(assert (>= (* Y_0 Y_1) 0))", "only sums"),
        (HEAD + "(assert (xor (>= Y_0 0) (>= Y_1 0)))", "a comparison belongs here"),
        (HEAD + "(assert (>= Y_0 0)", "line 5: a bracket opens here"),
        (HEAD + "(assert (>= Y_0 0)))", "closes nothing"),
        (HEAD + "(asert (>= Y_0 0))", "'asert' is not read"),
        ("(declare-network f (declare-input X Real [999999999,0]))", "line 1: the shape .* is empty"),
        (HEAD + "(" * 99, "nests deeper"),
        (HEAD + "(assert (or (>= Y_0 0) (>= Y_1 0)))" * 99, "limit of 1,024 cases"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_refused_with_its_cause(decide, text, message):
    with pytest.raises(ExportError, match=message):
        decide(text)
