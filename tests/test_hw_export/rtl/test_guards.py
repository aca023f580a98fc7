"""Random guards keep their rules, before and behind words, and what is built of them is proved and small."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from priced_circuits import PARTS
from random_circuits import circuits, designs, random_circuit, random_interface

from hw_export import load_circuit
from hw_export.circuit import Bound, Guard, Limit
from hw_export.flow import prove
from hw_export.passes import optimize
from hw_export.ports import guarded_flags, lower, output_words
from hw_export.ports.layout import build_interface
from hw_export.sim import check_rtl, make_vectors
from hw_export.verilog import RtlOptions, emit_rtl

WORDS = ("int", "int", "float32")


def readings(circuit, rows=600):
    """Usual and far readings, and those on the guards' bounds and the codes' edges or just under them."""
    rng = np.random.default_rng(0)
    mean, std = np.array([(sensor.mean, sensor.std or 1e-4) for sensor in circuit.sensors]).T
    values = mean + std * rng.choice([1, 1, 20], (rows, 1)) * rng.standard_normal((rows, len(mean)))
    marks = [(b.source, [b.low, b.high]) for guard in circuit.guards for b in guard.when if b.source < len(mean)]
    for sensor, own in marks + [(code.sensor, code.edges) for code in circuit.codes]:
        values[rng.integers(rows, size=rows // 4), sensor] = rng.choice(own, rows // 4)
    values = values.clip(-3e38, 3e38).astype(np.float32)
    under = np.where(values == 0, np.float32(-1e-9), np.nextafter(values, np.float32(-np.inf)))
    return np.where(rng.random(values.shape) < 0.3, under, values)


def kept(circuit, values, actions):
    """Whether each action keeps every rule whose region holds its reading, worked out apart from ``clamp``."""
    sources, fine = np.hstack([values, circuit.sum_values(values)]), np.ones(actions.shape, dtype=bool)
    for guard in circuit.guards:
        inside = np.ones(len(values), dtype=bool)
        for bound in guard.when:
            with np.errstate(over="ignore"):
                inside &= sources[:, bound.source] >= np.float32(bound.low)
                inside &= sources[:, bound.source] <= np.float32(bound.high)
        for limit in guard.then:
            own = actions[:, limit.action].astype(np.float64)
            allowed = np.isin(own, limit.choices) if limit.choices else (own >= limit.low) & (own <= limit.high)
            fine[:, limit.action] &= allowed | ~inside
    return fine


@settings(max_examples=40)
@given(circuits(guards=4) | circuits(guards=4, sums=3))
def test_predict_keeps_the_rules_and_changes_only_what_breaks_one(circuit):
    values = readings(circuit)
    free, actions = replace(circuit, guards=()).predict(values)[0], circuit.predict(values)[0]
    assert kept(circuit, values, actions).all()
    assert np.array_equal(actions == free, kept(circuit, values, free))
    assert np.array_equal(circuit.guarded(values), (actions != free).any(axis=1))
    # One step back towards the policy's own action would break a rule.
    back = actions + np.sign(free - actions) if circuit.actions[0].discrete else np.nextafter(actions, free)
    assert np.array_equal(kept(circuit, values, back), actions == free)
    assert np.array_equal(optimize(circuit).predict(values)[0], actions)


@settings(max_examples=80)
@given(designs(("int",), guards=4) | designs(("int",), guards=4, sums=2), st.booleans())
def test_no_reading_escapes_a_rule_by_rounding_or_saturating(design, automatic):
    circuit, interface = design
    interface, values = build_interface(circuit) if automatic else interface, readings(circuit)
    words = np.stack([port.quantize(values[:, i]) for i, port in enumerate(interface.inputs)], axis=1)
    outputs = output_words(circuit, interface, words)
    assert kept(circuit, values, np.stack([p.value(outputs[:, i]) for i, p in enumerate(interface.outputs)], 1)).all()
    free = output_words(replace(circuit, guards=()), interface, words)
    assert np.array_equal(guarded_flags(circuit, interface, words), (outputs != free).any(axis=1))


@given(circuits(guards=3, sums=2, awkward=False))
def test_automatic_words_widen_a_region_by_less_than_a_step_and_a_sum_not_at_all(circuit):
    interface = build_interface(circuit)
    for guard, fitted in zip(circuit.guards, lower(circuit, interface).circuit.guards, strict=True):
        ends = {bound.source: (bound.low, bound.high) for bound in fitted.when}
        for bound in guard.when:
            step = interface.inputs[bound.source].scale if bound.source < len(circuit.sensors) else 0
            np.testing.assert_allclose(ends[bound.source], (bound.low, bound.high), rtol=0, atol=0.51 * step)


@settings(max_examples=7)
@given(
    designs(WORDS, guards=4, widths=[6]) | designs(WORDS, guards=3, sums=2, sensors=2, widths=[6]),
    st.sampled_from(PARTS),
)
def test_random_designs_with_guards_are_proved(design, part):
    proof = prove(*design, emit_rtl(*design, RtlOptions(part=part)))
    assert proof.passed, proof.summary()


@pytest.fixture(scope="module")
def boxed():
    circuit = random_circuit(3, 3, 7, [12], 4, 1, discrete=False, awkward=False, sums=2)
    table, (low, high) = circuit.groups[0].table, circuit.sums[0].bounds(circuit.codes)
    mean, std = circuit.sensors[1].mean, circuit.sensors[1].std
    when = Bound(1, mean - 0.3 * std, mean + std), Bound(3, (3 * low + high) // 4, (low + 3 * high) // 4)
    return replace(circuit, guards=(Guard("box", when, (Limit(0, *np.quantile(table, [0.52, 0.56]).tolist()),)),))


@pytest.mark.parametrize("kind", ["int", "float32"])
def test_the_vectors_notice_any_edge_of_a_guard_moving_by_one_word(boxed, kind):
    interface = build_interface(boxed, kind)
    vectors, (guard,) = make_vectors(boxed, interface, 1), lower(boxed, interface).circuit.guards
    for position, end, sign in np.ndindex(2, 2, 2):
        bound, name, way = guard.when[position], ("low", "high")[end], 2 * sign - 1
        value = getattr(bound, name)
        step = 1 if position else interface.inputs[1].scale if kind == "int" else abs(np.spacing(np.float32(value)))
        when = list(guard.when)
        when[position] = replace(bound, **{name: value + way * float(step)})
        moved = replace(boxed, guards=(replace(guard, when=tuple(when)),))
        assert not np.array_equal(output_words(moved, interface, vectors.inputs), vectors.outputs), (
            position,
            name,
            way,
        )


@pytest.mark.parametrize(
    ("part", "pattern", "replacement", "verdict"),
    [
        ("regions", r"&& !", "&& ", "output 0 is wrong"),
        ("guard", r"(stop_0_0 \? 12'd\d+)", r"\1 ^ 12'd1", "output 0 is wrong"),
        ("guard", r"changed = stop_0_0 \|\|", "changed =", "guarded does not tell"),
        ("top", r"(guarded = guard)_q\d", r"\1", "guarded does not depend"),
    ],
)
def test_the_proof_refuses_a_changed_guard(boxed, part, pattern, replacement, verdict):
    interface = build_interface(boxed)
    rtl, name = emit_rtl(boxed, interface), "dwc_top.v" if part == "top" else f"dwc_top_{part}.v"
    files = rtl.files | {name: re.sub(pattern, replacement, rtl.files[name], count=1)}
    assert verdict in prove(boxed, interface, replace(rtl, files=files)).failure


@pytest.mark.parametrize("discrete", [False, True])
def test_guards_that_clash_or_never_act_are_still_built_as_predict_has_them(discrete):
    circuit = random_circuit(5, 2, 7, [10], 4, 1, discrete=discrete, awkward=False)
    action, interface = circuit.actions[0], random_interface(circuit, bits=8)
    middle, mean = (action.low + action.high) / 2, circuit.sensors[0].mean
    limits = (
        [Limit(0, choices=(0,)), Limit(0, choices=(1,))]
        if discrete
        else [Limit(0, middle + 0.1), Limit(0, high=middle)]
    )
    idle = Limit(0, choices=tuple(range(len(action.groups)))) if discrete else Limit(0)
    for guards in ([Guard("a", (), limits[:1]), Guard("b", (Bound(0, mean),), limits[1:])], [Guard("c", (), (idle,))]):
        guarded = replace(circuit, guards=tuple(guards))
        rtl, vectors = emit_rtl(guarded, interface), make_vectors(guarded, interface, 100)
        assert vectors.guarded.any() == (len(guards) == 2) and prove(guarded, interface, rtl).passed
        assert check_rtl(rtl.files, interface, vectors, rtl.top, rtl.latency, "icarus").passed


def test_an_over_current_rule_adds_two_comparators_and_one_level_that_fits_the_last_cycle():
    # benchmarks/guard.py counts the LUTs with Yosys.
    free = load_circuit(Path(__file__).parents[3] / "pretrained" / "HalfCheetah-v4-small.json")
    above = Guard("above", (Bound(1, 0.0537),), (Limit(0, high=0.11),))
    below = Guard("below", (Bound(1, high=-0.0713),), (Limit(0, low=-0.11),))
    before, after = (emit_rtl(own, build_interface(own)) for own in (free, replace(free, guards=(above, below))))
    luts = [len(re.findall(r"wire (part|at_least|beyond)_\d", "".join(rtl.files.values()))) for rtl in (before, after)]
    assert after.latency == before.latency and 4 <= luts[1] - luts[0] <= 12
    assert after.files.keys() - before.files.keys() == {"dwc_top_guard.v"}
    assert not re.search("[<>+]", re.sub("//.*", "", after.files["dwc_top_guard.v"]))
