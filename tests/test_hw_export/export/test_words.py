"""Automatic words carry what the circuit gives, and given words that cannot are refused."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hw_export import ExportError, export, load_circuit
from hw_export.circuit import Bound, Guard, Limit
from hw_export.ports import lower
from hw_export.ports.cautions import check_words
from hw_export.ports.io_file import Channel
from hw_export.ports.layout import build_interface

ROOT = Path(__file__).parents[3]
TINY, HOPPER = load_circuit(ROOT / "examples" / "tiny.json"), load_circuit(ROOT / "pretrained" / "Hopper-v4-256.json")


def acting(table, low=-2.0, high=2.0):
    group, action = replace(TINY.groups[0], table=np.array(table, float)), replace(TINY.actions[0], low=low, high=high)
    return replace(TINY, groups=(group,), actions=(action,))


def told(circuit, speed=None, torque=None, **options):
    """The warnings, with those channels for the second sensor and the first action."""
    io = [Channel()] * len(circuit.sensors), [Channel()] * len(circuit.actions)
    io[0][1], io[1][0] = Channel(**speed or {}), Channel(**torque or {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_words(circuit, build_interface(circuit, io=io, **options))
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("bounds", [(-1e4, 1e4), (-50, 1e6), (-1e20, 1e20), (-3.4e38, 3.4e38), (-np.inf, np.inf)])
@pytest.mark.parametrize("table", [(-2, 0, 2), (-3, 3, 3), (0.01, 0.02, 0.04), (900, 900.5, 902), (1.5, 1.5, 1.5)])
def test_automatic_words_carry_the_actions_under_any_bounds(table, bounds):
    circuit = acting(table, *bounds)
    (output,) = lower(circuit, build_interface(circuit)).outputs
    np.testing.assert_allclose(
        output.port.value(output.words), table, rtol=0, atol=min(max(table) / 200, np.ptp(table) / 20 or 1)
    )
    assert not told(circuit)


def test_an_action_that_stays_near_a_bound_keeps_the_words_of_its_bounds():
    assert build_interface(acting((1.98, 1.9801, 2))).outputs == build_interface(TINY).outputs
    assert not told(acting((1.98, 1.9801, 2)))


def test_narrowed_words_reach_the_ends_to_which_guards_move_an_action():
    circuit = replace(acting((-2, 0, 2), -1e4, 1e4), guards=(Guard("kick", (Bound(1, 1.0),), (Limit(0, 7.3),)),))
    (output,) = lower(circuit, build_interface(circuit)).outputs
    assert 7.3 <= output.port.value(output.stops()[0].word) < 7.31 and not told(circuit)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ({"torque": {"scale": 5.0}}, "action 'torque'.*finer scale"),
        ({"torque": {"scale": 5.0, "bits": 2}}, "action 'torque'.*finer scale"),
        ({"torque": {"scale": 3.0}}, "action 'torque'.*finer scale"),
        ({"torque": {"scale": 1e-4}}, "action 'torque'.*--guard"),
        ({"torque": {"scale": 1e-3, "signed": False}}, "action 'torque'.*--guard"),
        ({"speed": {"scale": 1e-3, "offset": 100.0}}, "sensor 'speed'"),
        ({"speed": {"scale": 30.0}}, "sensor 'speed'"),
    ],
)
def test_words_that_would_make_another_controller_are_refused(words, cause):
    with pytest.raises(ExportError, match=f"cannot carry the {cause}"):
        told(TINY, **words)


@pytest.mark.parametrize(("flag", "what"), [("obs_bits", "thresholds"), ("action_bits", "actions")])
def test_few_bits_are_warned_of_and_the_remedy_works(flag, what):
    [message] = told(HOPPER, **{flag: 4})
    enough = int(re.search(r"-bits (\d+)", message)[1])
    assert f"merge {what}" in message and enough <= 12 and not told(HOPPER, **{flag: enough})


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ({"torque": {"scale": 0.1}}, "merge actions.*'action_0'"),
        ({"speed": {"scale": -0.05}}, "merge thresholds.*'obs_1'"),
        ({"speed": {"scale": 4e-5, "offset": -0.018}}, "end short.*'obs_1'"),
    ],
)
def test_given_words_that_lose_a_little_are_warned_of(words, cause):
    assert re.search(cause, told(HOPPER, **words)[-1])


def test_the_tails_of_a_tanh_may_share_words():
    group = replace(TINY.groups[0], bits=np.zeros(12, np.int32), table=2 * np.tanh(np.linspace(-8, 8, 13)))
    tails = replace(TINY, groups=(group,))
    (output,) = lower(tails, build_interface(tails, action_bits=6)).outputs
    assert len(np.unique(output.words)) < 13 and not told(tails, action_bits=6)


def test_a_guard_makes_a_narrow_actuator_right():
    guarded = replace(TINY, guards=(Guard("limit", (), (Limit(0, -0.2, 0.2),)),))
    assert not told(guarded, torque={"scale": 1e-4})


def test_a_table_that_predict_would_cut_to_whole_numbers_is_refused():
    assert not told(replace(TINY, action_dtype="int8"))
    with pytest.raises(ExportError, match="int8, cannot hold"):
        told(replace(acting((-1.7, 0, 1.7)), action_dtype="int8"))


def test_a_guard_on_whole_actions_clamps_to_a_whole_number():
    circuit = replace(TINY, action_dtype="int8", guards=(Guard("push", (), (Limit(0, 0.2, 3),)),))
    (output,) = lower(circuit, build_interface(circuit)).outputs
    assert np.rint(output.port.value(output.stops()[0].word)) == circuit.predict([-0.9, -0.5])[0] == 1


def test_a_signal_of_whole_values_is_not_sent_for_more_bits():
    thresholds = np.float32([-0.5, 0, 0.5, 0.1, 0.4, 0.9])
    sensors = TINY.sensors[0], replace(TINY.sensors[1], mean=0.5, std=0.5)
    counting = replace(acting((-1.9, 0.6, 1.4)), sensors=sensors, bit_thresholds=thresholds)
    messages = told(counting, speed={"scale": 1.0}) + told(acting((0.6, 1.4, 2)), torque={"scale": 1.0})
    assert len(messages) == 2 and all("only whole values" in text and "bits" not in text for text in messages)


def test_saving_replaces_only_a_circuit_that_stands_alone(tmp_path):
    for _ in range(2):
        TINY.save(tmp_path / "circuit.json")
    (tmp_path / "rules.yml").write_text("rules: []")
    export(TINY, tmp_path / "hw")
    for name, cause in ("rules.yml", "not a circuit"), ("hw/circuit.json", "belongs to an export"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ExportError, match=cause):
            acting((0, 1, 2)).save(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
