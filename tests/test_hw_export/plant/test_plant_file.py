"""Reading a plant: what its fields mean, and the line and the cause of each mistake."""

import numpy as np
import pytest
from random_plants import law

from hw_export import ExportError
from hw_export.plant.plant_file import read_plant

CIRCUIT = law({"speed": 512, "goal": 512, "current": 40}, [-0.1, 0.1, 0], 24)
MOTOR = """\
plant:
  keep:    {current: [-10, 10], speed: [-400, 400]}
  start:   {current: 0, speed: [0, 300]}
  unknown: {friction: [0, 4.0e-4]}
  noise:   {current: 0.05}
  let:     {i: current + (u - 1.2 * current - 0.06 * speed) / 6}
  next:    {current: i, speed: speed + (0.06 * i - friction * speed) / 0.06}
"""


@pytest.fixture
def changed(tmp_path):
    def read(old="", new=""):
        assert old in MOTOR
        (path := tmp_path / "plant.yml").write_text(MOTOR.replace(old, new, 1), encoding="utf-8")
        return read_plant(path, CIRCUIT)

    return read


def step(plant):
    return plant.advance(np.array([[2.0, 100.0, 12.0][: len(plant.states)]]), np.array([[18.0]]), np.array([[3e-4]]))[0]


def test_the_fields_mean_what_they_say(changed):
    plant = changed()
    assert plant.states == ("current", "speed") and plant.reads == [1, None, 0]
    assert step(plant) == pytest.approx([3.6, 103.1])
    assert plant.keep.tolist() == [[-10, 10], [-400, 400]] and plant.noise == pytest.approx([0, 0, 0.05])
    assert read_plant({"plant": plant.text}, CIRCUIT).text == plant.text


@pytest.mark.parametrize("name", ["u", "sqrt(u\u00b2)", "\uff55"])
def test_a_delay_holds_back_the_action_however_it_is_typed(changed, name):
    plant = changed("  let:     {i: current + (u", f"  delay: 1\n  let: {{i: current + ({name}")
    assert plant.states[2] == "u_before_1" and plant.start[2].tolist() == [-24, 24]
    assert step(plant) == pytest.approx([2.6, 102.1, 18])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(u - 1.2", "(clip(u, -24, 24) \u2212 1.2"),
        ("1.2 * current", "-2^2 * -0.3 * Current"),
        ("/ 6}", "/ 2**3**0 / r, r: max(1, 2, 3)}"),
        ("{current: i,", "{Current: i,"),
        ("[-10, 10]", "{min: -20 / 2, max: 1e1}"),
        ("0.05}", "\u00b10.05}"),
        ("  keep:    {current: [-10, 10], speed", "  Limits:\n    - current: [-10, 10]\n    - {speed"),
    ],
)
def test_other_ways_to_write_the_same_plant(changed, old, new):
    plant = changed(old, new)
    assert step(plant) == pytest.approx([3.6, 103.1]) and plant.reads == [1, None, 0]
    assert plant.keep.tolist() == [[-10, 10], [-400, 400]] and plant.noise[2] == pytest.approx(0.05)


def test_sensors_and_limits_may_be_equations(changed):
    plant = changed("speed: [-400, 400]}", "speed * current: [null, 900]}\n  sensors: {speed: 9.5 * speed}")
    assert plant.reads == [None, None, 0] and plant.sense(np.array([[1.0, 2]]), np.zeros((1, 1)))[0, 0] == 19
    assert plant.kept(np.array([[-9, 0], [8, 100.0]]), np.array([[8, 100], [9.1, 100.0]])).tolist() == [True, False]


def test_an_unknown_is_no_sensor_that_differs_in_case(changed):
    assert not changed("{friction:", "{GOAL: 3, friction:").sensed[1]
    assert changed("{friction:", "{goal: 3, friction:").sensed[1]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("1.2 * current", "1.2 * curent", 6, "'curent' is unknown. Did you mean current?"),
        ("(u -", "(voltage -", 6, "the actions are u"),
        ("1.2 * current", "1.2 current", 6, "Write \\* for a product"),
        ("1.2 * current", "1.2 * * current", 6, "stands where a number or a name belongs"),
        ("speed) / 6", "speed / 6", 6, "ends where `\\)` belongs"),
        ("1.2 * current", "sine(current)", 6, "Did you mean sin"),
        ("1.2 * current", "clip(current, 1)", 6, "takes 3 values"),
        ("noise:", "nosie:", 5, "Did you mean noise?"),
        ("{current: 0.05}", "{curent: 0.05}", 5, "no sensor 'curent'"),
        ("{current: i,", "{curent: i,", 6, "nothing gives the sensor current.* misspelt as curent"),
        ("/ 0.06}", "/ current}", 7, "divides by a range that holds zero \\(-10 to 10\\). Limit current"),
        ("/ 0.06}", "/ friction}", 7, "divides by a range that holds zero"),
        ("/ 6}", "/ (u + 24)}", 6, "divides by a range that holds zero"),
        ("/ 6}", "/ (3 - 3)}", 6, "divides by zero"),
        ("/ 6}", "* tan(current)}", 6, "divides by a range that holds zero"),
        ("/ 6}", "* sqrt(speed)}", 6, "root of a range that goes below zero"),
        ("/ 6}", "* log(abs(speed))}", 6, "logarithm of a range that reaches zero"),
        ("/ 6}", "* asin(current)}", 6, "beyond -1 to 1"),
        ("1.2 * current", "__import__('os').getcwd()", 6, "never run as Python"),
        ("1.2 * current", "np.sin(current)", 6, "never run as Python. Did you mean sin"),
        ("1.2 * current", "(1).real", 6, "never run as Python"),
        ("1.2 * current", "(1 if speed else 2)", 6, "no conditions"),
        ("{current: i,", "{current: !!python/name:os.getcwd i,", 7, "cannot be read as a YAML python"),
        ("1.2 * current", "(" * 50 + "1" + ")" * 50, 6, "limit of 40 levels"),
        ("1.2 * current", "1+" * 3000 + "1", 6, "limit of 4,000 characters"),
        ("1.2 * current", "9^9^9", 6, "passes the limit of 64"),
        ("1.2 * current", "1e999999999", 6, "no ordinary number"),
        ("1.2 * current", "1e100 * 1e100", 6, "beyond 1e150"),
        ("1.2 * current", "i", 6, "defined by itself"),
        ("1.2 * current", "goal", 6, "nothing gives the sensor goal"),
        ("{current: [-10, 10], speed: [-400, 400]}", "{}", 1, "has no `keep`"),
        ("[-10, 10]", "[-.inf, .inf]", 2, "says nothing"),
        ("speed: [-400, 400]", "friction: [0, 1]", 2, "says nothing"),
        ("speed: [-400, 400]", "i: [0, 1]", 2, "cannot depend on an action"),
        ("speed: [-400, 400]", "u: [0, 1]", 2, "Limit it with a rule"),
        ("[-10, 10]", "[10, -10]", 2, "is empty"),
        ("[-10, 10]", "[-10, 10,5]", 2, "decimal point"),
        ("[-10, 10]", "[-10, speed]", 2, "a number belongs here"),
        ("{current: 0, ", "{", 3, "`start` lacks current"),
        ("{current: 0, ", "{u: 0, current: 0, ", 3, "u cannot stand under `start`"),
        ("4.0e-4", ".inf", 4, "two finite ends"),
        ("{friction:", "{speed: 1, friction:", 4, "stands under `next` too"),
        ("0.05", "-0.05", 5, "noise is the most"),
        ("0.05", "0,05", 5, "05"),
        ("  noise:", "  delay: 0.5\n  noise:", 5, "whole number of steps"),
        ("  noise:", "  format_version: 2\n  noise:", 5, "format_version 1 only"),
    ],
)
def test_a_mistake_is_refused_with_its_line(changed, old, new, line, words):
    with pytest.raises(ExportError, match=f"plant.yml, line {line}: .*{words}"):
        changed(old, new)


@pytest.mark.parametrize("divisor", ["(current^2 - 2 * current + 1.5)", "(1 + sqrt(2 * 9.81 * friction))"])
def test_an_equation_that_only_seems_to_lack_a_value_is_read(changed, divisor):
    assert np.isfinite(step(changed("/ 6}", f"/ {divisor}}}"))).all()
