import codecs
from dataclasses import replace
from math import inf

import numpy as np
import pytest
from random_circuits import random_circuit, random_interface

from hw_export import ExportError, ExportWarning
from hw_export.circuit import Code, Limit, Sum, Term
from hw_export.rules import Rule, read_rules

PLAIN = random_circuit(0, sensors=6, actions=2, discrete=False, awkward=False)
CIRCUIT = replace(
    PLAIN,
    sensors=(*PLAIN.sensors[:5], replace(PLAIN.sensors[5], name="gear", low=0, high=3, integer=True)),
    codes=(Code.on_grid(0, 6, -3, -32), Code.on_grid(2, 6, -4, -32)),
    sums=(Sum((Term(1, 1, 1), Term(0, 0, -1))), Sum((Term(1, 0, 1), Term(0, 0, 1))), Sum((Term(0, 0, -3),))),
)
DISCRETE = random_circuit(3, sensors=2, actions=1, discrete=True, awkward=False)
DISCRETE = replace(DISCRETE, actions=(replace(DISCRETE.actions[0], groups=(0, 1, 0, 1)),))
VERSION_1 = """\
format_version: 1
rules:
  - name: ease off
    when: {obs_1: [0.15, .inf], obs_4: [-2, 2]}
    then: {action_0: [-1, 0]}
"""
MEANT = (Rule("ease off", ((1, 0.15, inf), (4, -2, 2)), (), (Limit(0, -1, 0),)),)


@pytest.fixture
def read(tmp_path):
    def read(text, circuit=CIRCUIT, interface=None):
        (tmp_path / "rules.yml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_rules(tmp_path / "rules.yml", circuit, interface)

    return read


def one(when="{}", then="{action_0: [-1, 0]}"):
    return f"rules:\n  - when: {when}\n    then: {then}\n"


@pytest.mark.parametrize(
    "text",
    [
        VERSION_1,
        codecs.BOM_UTF8 + VERSION_1.replace("\n", "\r\n").encode(),
        VERSION_1.encode("utf-16"),
        f"```yaml\n{VERSION_1}```\n",
        VERSION_1.replace("    ", "\t").replace(": [", ":\xa0["),
        VERSION_1.replace("rules", "Rules").replace("when", "IF").replace("obs_1", "OBS_1"),
        VERSION_1.replace("obs_1", "1").replace("obs_4", '"4"').replace("action_0", "0"),
        VERSION_1.replace("0.15", "15e-2").replace("-2", "\u22122").replace(".inf", "Infinity"),
        VERSION_1.replace("0.15", '"0,15"').replace(".inf", "null").replace("-1", "-3/3"),
        VERSION_1.replace("[0.15, .inf]", "{min: 0.15}"),
        VERSION_1.replace(".inf", "1e308"),
        "- {name: ease off, note: why, when: [obs_4: [-2, 2], obs_1: [0.15, inf]], then: {action_0: [-1, 0]}}",
        "templates: [&base {then: {action_0: [-1, 0]}}]\n"
        "rules: [{<<: *base, name: ease off, note: [why, and when], when: {obs_4: [-2, 2], 1: [0.15, inf]}}]",
        "templates: [&slow {obs_4: [-2, 2], 1: [0, 1]}]\n"
        "rules: {ease off: {when: {<<: *slow, obs_1: [0.15, .inf]}, then: {action_0: [-1, 0]}}}",
    ],
)
def test_every_spelling_gives_the_same_rule(read, text):
    assert read(text) == MEANT


def test_rules_may_be_given_as_data():
    rule = {"name": "ease off", "when": {1: (np.float64(0.15), inf), "obs_4": np.array([-2, 2])}, "then": {0: [-1, 0]}}
    assert read_rules({"rules": [rule]}, CIRCUIT) == read_rules([rule], CIRCUIT) == MEANT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rules"),
        ("rules: []", "no rules"),
        (VERSION_1.replace(": 1\n", ": 2\nnews: 1\n"), "line 1: this release reads format_version 1 only"),
        (VERSION_1.replace("when", "wen"), "line 4: .*'wen' is unknown.* when"),
        (VERSION_1.replace("    when", "when").replace("    then", "then"), "line 4: .*'when' is unknown"),
        (VERSION_1.replace("  - name", "    name"), "must start with `- `"),
        (VERSION_1 + "    when: {}", "line 6: when is given twice"),
        (VERSION_1 + "rules: []", "line 6: rules is given twice"),
        (VERSION_1 + "  - {name: ease off, then: {0: 0}}", "line 6: another rule is named"),
        (VERSION_1 + "    note:\n    - name: b\n      then: {0: 0}", "line 7: this stands under `note`"),
        (VERSION_1 + "    note: |\n      why\n      - name: b\n        then: {0: 0}", "line 6: .* under `note`"),
        (VERSION_1 + "    note:\n      action_1: 0", "line 6: this stands under `note`"),
        (VERSION_1 + "title:\n  - then: {0: 0}", "line 7: this stands under `title`"),
        (VERSION_1 + "templates:\n  - &a {obs_1: 1}\n  - then: {0: 0}", "line 8: this rule stands under `templates`"),
        (VERSION_1 + "templates:\n  - &a {then: {0: 0}}", "line 7: this rule stands under `templates`"),
        (one(then="&t {0: 0}") + "templates: [{name: b, then: *t}]", "line 4: this rule stands under `templates`"),
        (one(""), "line 2: `when` is blank"),
        (one(then="{action_0: {min: 0, max: }}"), "line 3: a range has two ends"),
        (one("{obs_9: [0, 1]}"), "line 2: the circuit has no sensor 'obs_9'"),
        (one("{6: [0, 1]}"), "no sensor '6'.* 0 to 5"),
        (one("{-1: [0, 1]}"), "no sensor '-1'"),
        (one("{gaer: 1}"), "Did you mean gear"),
        (one("{action_0: [0, 1]}"), "belongs under `then`"),
        (one(then="{obs_0: [0, 1]}"), "belongs under `when`"),
        (one("{obs_1: [0, 1], obs_1: [2, 3]}"), "given twice"),
        (one("{obs_1: [0, 1], 1: [2, 3]}"), "given twice"),
        (one("{obs_1: [1, 0]}"), "is empty"),
        (one("{obs_1: [.inf, .inf]}"), "is empty"),
        (one(then="{action_0: [0, -1]}"), "is empty"),
        (one("{gear: [0.2, 0.8]}"), "no value of gear"),
        (one("{gear: [4, 9]}"), "no value of gear"),
        (one("{obs_0: [0, 1], obs_2: [0, 1], obs_2 - obs_0: [1.5, 2]}"), "no observation lies in all"),
        (one("{obs_2 - obs_0: [1, 2], obs_0 - obs_1: [1, 2], obs_1 - obs_2: [1, 2]}"), "no observation lies in all"),
        (one("{obs_1: [.nan, 1]}"), "not a number"),
        (one("{obs_1: [true, 1]}"), "not a number"),
        (one("{obs_1: [0,15, 1]}"), "decimal point"),
        (one("{obs_1: [0.15]}"), "two ends"),
        (one("{obs_1: }"), "two ends"),
        (one("{obs_1: {above: 1}}"), "'above' is unknown"),
        (one("obs_1 > 3"), "names and their ranges"),
        (one(then=""), "demands nothing"),
        (one("{sum_3: [0, 1]}"), "has 3 sums"),
        (one("{obs_2 - obs_7: [0, 1]}"), "no sensor 'obs_7'"),
        (one("{obs_2 - 1: [0, 1]}"), "no sensor '1'"),
        (one("{obs_2 - obs_2: [0, 1]}"), "each once"),
        (one("{sum_0: [0, 1], obs_2 - obs_0: [0, 1]}"), "given twice"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ExportError, match=message):
        read(text)


@pytest.mark.parametrize("key", ["sum_0", "obs_2 - obs_0", "obs_2-obs_0", "-obs_0 + 1.0*obs_2", "1e-0 obs_2-obs_0"])
def test_a_sum_is_in_the_units_of_its_sensors(read, key):
    assert read(one(f"{{{key}: [0.5, .inf]}}"))[0].sums == ((((0, -1), (2, 1)), 0.5, inf),)


def test_a_sum_of_unknown_scale_says_how_it_is_read(read):
    with pytest.warns(ExportWarning, match=r"sum_1 is read as obs_0 \+ 2 \* obs_2"):
        read(one("{sum_1: [0, 1]}"))


def test_a_sum_of_one_sensor_bounds_that_sensor(read):
    (rule,) = read(one("{sum_2: [1, 3], obs_0: [-2, 5]}"))
    assert (rule.sensors, rule.sums) == (((0, -2, -1),), ())


def test_the_names_of_ports_serve_unless_they_are_ambiguous(read):
    interface = random_interface(CIRCUIT)
    names = ["no", "tip-angle", "obs_3", "1.10", "0", "gear"]
    interface = replace(
        interface, inputs=tuple(replace(p, name=n) for p, n in zip(interface.inputs, names, strict=True))
    )
    (rule,) = read(one("{no: 1, 1.10: 2, tip-angle - obs_0: 3}"), interface=interface)
    assert (rule.sensors, rule.sums) == (((0, 1, 1), (3, 2, 2)), ((((0, -1), (1, 1)), 3, 3),))
    for key in ("obs_3", "0"):
        with pytest.raises(ExportError, match="could be sensor"):
            read(one(f"{{{key}: 1}}"), interface=interface)


@pytest.mark.parametrize(
    ("text", "choices"),
    [
        ("2", (2,)),
        ("[2]", (2,)),
        ("[1, 2]", (1, 2)),
        ("[3, 0, 1]", (0, 1, 3)),
        ("{one_of: [0, 2]}", (0, 2)),
        ("{min: 1}", (1, 2, 3)),
    ],
)
def test_a_discrete_action_takes_choices(read, text, choices):
    assert read(one(then=f"{{action_0: {text}}}"), DISCRETE)[0].actions[0].choices == choices


def test_doubtful_choices_are_not_passed_in_silence(read):
    for text in ("[0, 2]", "[1, 9]"):
        with pytest.raises(ExportError, match=r"line 3: .* could be two choices or a range"):
            read(one(then=f"{{action_0: {text}}}"), DISCRETE)
    for text in ("4", "0.5", "{one_of: [0, 4]}", "[]"):
        with pytest.raises(ExportError, match="choices 0 to 3"):
            read(one(then=f"{{action_0: {text}}}"), DISCRETE)
