import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from random_circuits import circuits, random_circuit

from hw_export import export
from hw_export.circuit import Action, Bound, Circuit, Code, Group, Guard, Layer, Limit, Sensor, Sum, Term
from zoo_plugins.cli import main
from zoo_plugins.evaluation import evaluate
from zoo_plugins.evaluation.figures import format_return
from zoo_plugins.report import make_report

XOR, FIRST_PIN = 0b0110, 0b1010


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def small_circuit():
    """Sensors a and b drive the first action and b the second; a LUT ignores its pin on c, and d has none."""
    return Circuit(
        sensors=tuple(Sensor(name, -np.inf, np.inf, 101_325.0, 5.0) for name in ("a", "b", "c", "<script>d")),
        bit_sensors=np.repeat(np.arange(4, dtype=np.int32), 3),
        bit_thresholds=np.tile(np.float32([101_320.5, 101_325, 101_329.5]), 4),
        layers=(Layer(np.int32([[0, 4], [2, 4], [5, 7]]), np.uint64([XOR, XOR, FIRST_PIN])),),
        groups=(Group(np.int32([0, 1]), np.array([-1, 0.25, 1])), Group(np.int32([2]), np.array([-1.0, 1]))),
        actions=(Action("u", -1, 1, (0,)), Action("v", -1, 1, (1,))),
        observation_shapes=((None, (4,)),),
        action_shape=(2,),
    )


def pendulum_circuit():
    circuit = random_circuit(0, sensors=3, widths=[16, 16], actions=1, discrete=False, awkward=False)
    group = replace(circuit.groups[0], table=np.linspace(-2, 2, 17))
    return replace(circuit, groups=(group,), actions=(Action("action_0", -2, 2, (0,)),))


def test_the_numbers_of_a_circuit_worked_out_on_paper():
    report = make_report(small_circuit())
    assert [sensor.connections for sensor in report.sensors] == [2, 3, 1, 0]
    assert report.sensors[1].threshold_connections == [0, 2, 1]
    assert report.threshold_connections == [1, 3, 2]
    assert [sensor.reach for sensor in report.sensors] == [[2, 0], [2, 1], [0, 0], [0, 0]]
    assert report.unread == [2, 3]
    assert report.actions[0].tables == [[-1, 0.25, 1]]
    assert (report.size.thresholds, report.size.pins, report.size.table_bits) == (12, 6, 12)
    assert (report.optimized_size.thresholds, report.optimized_size.pins) == (4, 5)
    page = Page(report.html())
    assert "2 of 4" in page.text and "101,320.5" in page.text and "<script>d" in page.text


def test_a_sensor_that_only_a_guard_reads_is_not_one_to_leave_unconnected():
    guard = Guard("<b>trip", (Bound(3, 101_330),), (Limit(1, high=0),))
    report = make_report(replace(small_circuit(), guards=(guard,)))
    assert report.unread == [2] and report.as_dict()["guards"][0]["actions"] == [1]
    text = Page(report.html()).text
    assert "<b>trip<script>d at least 101330v at most 0" in text and "<script>d\u2013guard" in text
    assert "Guards" in make_report(random_circuit(0, sums=3, guards=6)).html()


@given(circuits() | circuits(sums=2))
def test_a_sensor_without_reach_cannot_change_the_action_and_the_page_stands_alone(circuit):
    report, rng = make_report(circuit), np.random.default_rng(0)
    mean, std = np.array([(sensor.mean, sensor.std or 1e-4) for sensor in circuit.sensors]).T
    states = rng.normal(mean, 2 * std, (200, len(mean)))
    for index, sensor in enumerate(report.sensors):
        changed = states.copy()
        changed[:, index] = rng.permutation(states[:, index])
        moved = (circuit.predict(states)[0] != circuit.predict(changed)[0]).any(axis=0)
        assert not (moved & (np.array(sensor.reach) == 0)).any()

    json.dumps(report.as_dict(), allow_nan=False)
    page = Page(report.html())
    assert not page.tags & {"script", "img", "iframe"} and "url(" not in page.text
    assert [value for name, value in page.attributes if name in ("src", "href")] == ["data:,"]
    assert not any("nan" in value or "inf" in value for name, value in page.attributes if name in ("d", "points", "y"))
    assert all(sensor.name in page.text for sensor in circuit.sensors)


def test_the_curves_are_those_of_evaluate(tmp_path, capsys):
    circuit, output = pendulum_circuit(), tmp_path / "new" / "page.html"
    circuit.save(tmp_path / "circuit.json")
    options = ["--env", "Pendulum-v1", "--episodes", "2", "--seed", "5", "--workers", "1", "--json"]
    assert main(["report", str(tmp_path / "circuit.json"), "-o", str(output), *options]) == 0
    numbers = json.loads(capsys.readouterr().out)
    common = {"episodes": 2, "seed": 5, "workers": 1}
    assert [point["noise"] for point in numbers["noise"]] == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    assert numbers["noise"][3]["returns"] == list(evaluate(circuit, "Pendulum-v1", noise=0.3, **common).returns)
    point = numbers["sensor_bits"][1]
    assert point["returns"] == list(evaluate(circuit, "Pendulum-v1", obs_bits=point["bits"], **common).returns)
    assert point["returns"] != numbers["noise"][0]["returns"]
    text = Page(output.read_text(encoding="utf-8")).text
    assert "Return against noise" in text and "angular velocity" in text and format_return(point["median"]) in text


def test_the_recorded_environment_gives_names_but_plays_nothing():
    circuit = replace(pendulum_circuit(), metadata={"env_id": "Pendulum-v1"})
    circuit = replace(circuit, sensors=(replace(circuit.sensors[0], name="mine"), *circuit.sensors[1:]))
    report = make_report(circuit)
    assert [sensor.name for sensor in report.sensors] == ["mine", "sin(angle)", "angular velocity"] and not report.noise
    assert make_report(replace(circuit, metadata={"env_id": "CartPole-v1"})).sensors[1].name == "obs_1"
    assert not make_report(circuit, "Pendulum-v1", episodes=0).noise


@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_a_folder_is_described_by_the_names_of_its_words(tmp_path):
    (tmp_path / "io.yml").write_text("inputs: [{index: 2, name: rate}]\noutputs: [{index: 0, name: drive}]")
    circuit = replace(pendulum_circuit(), metadata={"env_id": "Pendulum-v1"})
    export(circuit, tmp_path / "hw", io=tmp_path / "io.yml", guard=[{"when": {2: [0, 1]}, "then": {0: [-1, 1]}}])
    report = make_report(tmp_path / "hw")
    assert [(own.name, own.unit) for own in report.sensors[1:]] == [("sin(angle)", ""), ("rate", "rad/s")]
    assert (report.guards[0].when, report.guards[0].then) == ("rate from 0 to 1", "drive from -1 to 1")
    common = {"episodes": 1, "workers": 1, "env_kwargs": {"max_episode_steps": 5}}
    played = make_report(tmp_path / "hw", "Pendulum-v1", **common)
    assert played.noise[0].returns == evaluate(tmp_path / "hw", "Pendulum-v1", **common).returns
    assert "own words" in played.html()


def test_a_wrapped_circuit_is_not_given_the_bare_tasks_units():
    metadata = {"env_id": "Pendulum-v1", "wrappers": ["gymnasium.wrappers.RescaleAction"]}
    report = make_report(replace(pendulum_circuit(), metadata=metadata))
    assert report.actions[0].unit == "" and "as wrapped in gymnasium.wrappers.RescaleAction" in report.html()


def test_names_follow_the_recorded_arguments_and_survive_wrong_ones():
    circuit = random_circuit(0, sensors=12, actions=3, discrete=False, awkward=False)
    recorded = {"env_id": "Hopper-v5", "env_kwargs": {"exclude_current_positions_from_observation": False}}
    assert make_report(replace(circuit, metadata=recorded)).sensors[0].name == "torso x position"
    with pytest.warns(UserWarning, match="unnamed"):
        report = make_report(replace(circuit, metadata=recorded | {"env_kwargs": {"flying": True}, "frame_stack": "x"}))
    assert report.sensors[0].name == "obs_0"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nowhere.json"], "nowhere.json"),
        (["circuit.json", "-o", "circuit.json"], "is not a report"),
        (["circuit.json", "-o", "."], "is a folder"),
        (["circuit.json", "--env", "CartPole-v1"], "(4,)"),
        (["circuit.json", "--env", "Pendulum-v1", "--episodes", "-1"], "episodes"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    pendulum_circuit().save("circuit.json")
    before = (tmp_path / "circuit.json").read_bytes()
    assert main(["report", *arguments]) == 1
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_an_earlier_report_is_replaced(tmp_path):
    for circuit in (pendulum_circuit(), small_circuit()):
        make_report(circuit).save(tmp_path / "report.html")
    assert "2 of 4" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_sum_is_shown_in_its_sensors_units():
    sums = (Sum((Term(0, 0, 1), Term(1, 1, -2))),)
    codes = (Code.on_grid(0, 4, 0, 101_317), Code.on_grid(3, 4, 0, 101_320))
    circuit = replace(small_circuit(), codes=codes, sums=sums, bit_sensors=np.int32([4] * 3 + [1] * 3 + [2] * 6))
    circuit = replace(circuit, bit_thresholds=np.append(np.float32([-2, 0, 3]), circuit.bit_thresholds[3:]))
    report = make_report(circuit)
    (use,) = report.sums
    assert (use.gains, use.thresholds, use.threshold_connections) == ({0: 1, 3: -1}, [-2, 0, 3], [1, 0, 1])
    states = np.random.default_rng(0).uniform(101_321, 101_332, (4000, 4))
    assert abs((circuit.sum_values(states)[:, 0] - use.constant - states[:, 0] + states[:, 3]).mean()) < 0.1
    assert [sensor.sum_connections for sensor in report.sensors] == [2, 0, 0, 2] and report.unread == [2]
    assert "1 × <script>d" in Page(report.html()).text and report.as_dict()["sums"][0]["gains"] == {"0": 1, "3": -1}  # noqa: RUF001
