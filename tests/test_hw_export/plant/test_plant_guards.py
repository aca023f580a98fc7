"""`--guard` with a plant: what it finds, what it refuses, and what later exports keep of it."""

import json
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from random_plants import law

from hw_export import ExportError, ExportWarning, export, load_circuit
from hw_export.circuit import Group
from hw_export.circuit.carry import carry_guards, guards_alone
from hw_export.plant import check
from hw_export.plant.certificate import read_certificate
from hw_export.plant.guards import search

pytestmark = pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")

STORED = Path(__file__).parents[2] / "data/plant_v1/guarded.json"
LINE = {"keep": {"x": [-1, 1]}, "start": {"x": [-0.1, 0.1]}, "noise": {"x": 0.01}, "next": {"x": "x + 0.25 * u"}}
WILD = law({"x": 2}, [9])


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*.*")}


def test_guards_leave_a_policy_nearly_all_that_is_safe():
    made = export(WILD, "hw", guard={"plant": LINE})
    x = np.linspace(0, 1, 101, dtype=np.float32)[:, None]
    most = np.minimum(WILD.predict(x)[0], (1 - x) / 0.25)
    given = made.circuit.predict(x)[0]
    assert (given <= most + 1e-6).all() and (most - given).mean() < 0.12 and (given == most)[:70].all()

    entry = json.loads(Path("hw/manifest.json").read_text())["plant"]
    assert f"{len(made.circuit.guards)} guards, of about {entry['luts']} LUTs" in made.plant
    assert entry["luts"] == made.rtl.luts.total() - export(WILD, "bare").rtl.luts.total()
    texts = {own.text for own in ElementTree.parse("hw/plant/safe_region.svg").iter()}
    assert {"x", "u", "safe region", "start", "limits"} <= texts
    (result,) = check("hw", "hw/plant/plant.yml")
    assert result.any_policy and Path(result.certificate) == Path("hw", entry["certificate"])


def test_the_words_reach_actions_that_the_policy_never_takes():
    table = Group(np.zeros(0, np.int32), np.array([0.01]))
    timid = replace(WILD, groups=(table,), actions=(replace(WILD.actions[0], direct=None),), codes=(), sums=())
    assert export(timid, "bare").interface.outputs[0].span[1] < 0.1
    made = export(timid, "hw", guard={"plant": LINE | {"next": {"x": "x + 0.25 * u + 0.2"}}})
    assert made.circuit.predict([0.999])[0] < -0.8


def test_a_state_that_acts_through_a_bounded_function_is_bounded_too():
    """The action is too weak for the tanh of just any v."""
    steps = {"x": "x + 0.25 * u + 0.4 * tanh(v)", "v": "0.1 * x"}
    export(WILD, "hw", guard={"plant": LINE | {"start": {"x": 0, "v": 0}, "next": steps}})
    assert read_certificate(Path("hw/plant/certificate.json")).invariant.high[1] < np.arctanh(0.25 / 0.4)


def test_a_round_limit_can_be_kept_from_a_box_within_it(monkeypatch):
    monkeypatch.setattr(search, "_FREE", search._OTHERS[0])
    steps = {"x": "x + 0.25 * u", "v": "0.5 * v + 0.1 * x"}
    export(WILD, "hw", guard={"plant": {"keep": {"x^2 + v^2": [None, 1]}, "start": {"x": 0, "v": 0}, "next": steps}})
    low, high, *_ = read_certificate(Path("hw/plant/certificate.json")).invariant
    assert 0.8 < np.hypot(*np.maximum(-low, high)) <= 1


def test_a_hopeless_start_is_named_with_one_that_serves():
    unstable = LINE | {"start": {"x": [0, 0.9]}, "next": {"x": "1.5 * x + 0.25 * u"}}
    with pytest.raises(ExportError, match=r"No controller can .* x = 0.9 breaks one within 1 step") as refusal:
        export(WILD, "hw", guard={"plant": unstable})
    assert not Path("hw").exists()
    offer = yaml.safe_load(re.search("`(start: .*)`", str(refusal.value))[1])
    assert 0.4 < offer["start"]["x"][1] <= 0.5  # From beyond 0.5, the strongest action is too weak.
    assert export(WILD, "hw", guard={"plant": unstable | offer}).plant.startswith("proved")


CHAIN = {"start": dict.fromkeys("xabcdef", 0), "next": dict(zip("xabcdef", [*"abcdef", "u"], strict=True))}


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (CHAIN, {}, "depend on 7 states"),
        ({}, {"time_limit": 1e-6}, "undecided.* Raise --time-limit"),
        ({}, {"shell": True}, "add --safe-overrides plant"),
        ({"keep": {"y": [-1, 1]}, "start": {"y": 0}, "next": {"y": "y + u + 0.001"}, "noise": {}}, {}, "No sensor"),
    ],
)
def test_what_cannot_be_proved_is_refused(change, options, cause):
    with pytest.raises(ExportError, match=cause):
        export(WILD, "hw", guard={"plant": LINE | change}, **options)


def test_later_exports_keep_the_plant_and_the_names_that_it_knows():
    Path("io.yml").write_text("inputs: [{name: level}]\noutputs: [{name: pump}]")
    plant = {"keep": {"level": [-1, 1]}, "start": {"level": 0}, "next": {"level": "level + 0.25 * pump"}}
    guards = export(WILD, "hw", io="io.yml", guard={"plant": plant}).circuit.guards
    before = files("hw")
    assert export("hw", "hw").circuit.guards == guards and files("hw") == before
    export(load_circuit("hw/circuit.json"), "without_io", shell=True, safe_overrides="plant")
    (result,) = check("without_io", {"plant": plant})
    assert result.any_policy and "safe action is outside" in " ".join(result.scope)
    assert not export("hw", "hw", drop="guard=plant").circuit.guards and not Path("hw/plant/plant.yml").exists()


def test_a_stored_circuit_and_its_student_keep_their_guards_but_a_lost_one_is_missed():
    stored = load_circuit(STORED)
    student = carry_guards(guards_alone(stored), law({"x": 2}, [3]))
    for name, circuit in ("hw", stored), ("student", student):
        made = export(circuit, name)
        assert made.circuit.guards == stored.guards and made.plant.startswith("proved")
    with pytest.warns(ExportWarning, match="no longer held"):
        mended = export(replace(stored, guards=stored.guards[:1]), "mended").circuit
    x = np.float32([[-0.99], [0.99]])
    assert (np.abs(x + 0.25 * mended.predict(x)[0]) <= 1).all()


def test_a_rule_may_be_named_plant_until_a_plant_meets_it():
    rule = {"name": "plant", "then": {"u": [-0.5, 0.5]}}
    export(WILD, "hw", guard=[rule])
    again = export("hw", "hw")
    assert again.circuit.predict([1.0])[0] == 0.5 and not again.plant
    assert [own.verdict for own in check("hw", {"rules": [rule], "plant": LINE})] == ["proved", "violated"]
    for model, guard in ("hw", {"plant": LINE}), (WILD, {"rules": [rule], "plant": LINE}), (STORED, [rule]):
        with pytest.raises(ExportError, match="Rename the rule"):
            export(model, "other", guard=guard)
    assert export("hw", "hw", guard={"plant": LINE}, drop="guard=plant").plant.startswith("proved")
