"""A folder is one design: it keeps its guards, words and options, and the user's files, from export to export."""

import json
import random
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from counted_time import counted_time  # noqa: F401

from hw_export import ExportError, export, load_circuit
from hw_export.cli import main
from hw_export.exporter import stages
from hw_export.folder.exported import Exported
from hw_export.shell import read_shell
from zoo_plugins.cli import main as command

ROOT = Path(__file__).parents[3]
MOTOR = load_circuit(ROOT / "examples" / "motor" / "circuit.json")
RETRAINED = replace(MOTOR, groups=tuple(replace(group, table=group.table * 0.9) for group in MOTOR.groups))
TINY = ROOT / "examples" / "tiny.json"
DESIGN = {"io": "io.yml", "guard": "rules.yml", "board": "icebreaker", "top": "motor", "axi": True}
DESIGN |= {"safe_action": -3, "period_ms": 1, "watchdog_ms": 50}

pytestmark = pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")


@pytest.fixture(autouse=True)
def beside_the_motors_files(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "VECTORS", 100)
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "motor", tmp_path / "work"))


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def document(folder="hw"):
    return json.loads(Path(folder, "manifest.json").read_text())


def rule(name, speed, most):
    return {"name": name, "when": {0: [speed, np.inf]}, "then": {0: [-24, most]}}


@pytest.mark.parametrize(("model", "folder"), [("hw", "hw"), ("hw", "other"), ("circuit.json", "hw")])
def test_a_second_export_without_flags_is_the_same_folder(model, folder, capsys):
    export("circuit.json", "hw", **DESIGN)
    before = contents("hw")
    Path("hw/model.zip").write_bytes(b"not the design")
    assert main([model, "-o", folder]) == 0
    assert contents(folder).items() >= before.items() and document(folder)["guards"] == ["no more push at 10 A"]
    [kept] = [line for line in capsys.readouterr().out.splitlines() if line.startswith("  kept")]
    assert all(text in kept for text in ("guards", "--io", "--safe-action", "--board icebreaker", "--period-ms 1"))


def test_a_retrained_model_takes_over_the_design():
    first, second = export(MOTOR, "hw", **DESIGN), export(RETRAINED, "hw")
    assert second.interface == first.interface and second.circuit.guards == first.circuit.guards != ()
    assert second.shell.safe_action == pytest.approx([-3], abs=0.03) and second.shell.checksum != first.shell.checksum
    assert (second.shell.period, second.shell.timeout, second.rtl.top) == (12_000, 600_000, "motor")
    assert second.board.known == "icebreaker" and document()["axi"]


def test_the_ranges_of_rollouts_stay_with_their_policy():
    first = export(TINY, "hw", observations=[[-50, np.nan], [40, np.nan]]).interface
    assert export(TINY, "hw").interface == first
    finer = export("hw", "hw", obs_bits=14, guard=[{"when": {0: [0.5, 1]}, "then": {0: [-2, 0]}}]).interface.inputs[0]
    assert (finer.bits, finer.value(finer.highest)) == (14, pytest.approx(60))
    other = replace(tiny := load_circuit(TINY), bit_thresholds=tiny.bit_thresholds / 2)
    assert export(other, "hw").interface.inputs[0].origin != "rollouts"


def test_the_task_that_was_given_stays_with_its_policy():
    export(replace(MOTOR, metadata={"env_id": "Plant-v0"}), "hw")
    assert export(replace(MOTOR, metadata={}), "hw").circuit.metadata == {"env_id": "Plant-v0"}


def test_a_flag_changes_its_own_option_alone():
    export(MOTOR, "hw", pipeline=5, **DESIGN)
    result = export("hw", "hw", board="ulx3s", watchdog_ms=80, axi=False)
    assert (result.shell.period, result.shell.timeout, result.rtl.latency) == (25_000, 2_000_000, 5)
    assert result.shell.safe_action == pytest.approx([-3], abs=0.03) and not document()["axi"]
    assert main(["hw", "-o", "hw", "--pipeline", "auto"]) == 0 and document()["latency"] < 5


def test_new_rules_join_the_guards_until_one_is_dropped():
    export(MOTOR, "hw", guard=[rule("a", 100, 5), rule("b", 200, 3)])
    assert export(MOTOR, "hw", guard=[rule("c", 300, 1)]).kept and document()["guards"] == ["a", "b", "c"]
    assert main(["hw", "-o", "hw", "--drop", "guard=b"]) == 0 and document()["guards"] == ["a", "c"]
    export(MOTOR, "other", guard=[rule("d", 400, 0)])
    assert export("other", "hw") and sorted(document()["guards"]) == ["a", "c", "d"]
    assert export("hw", "hw", drop="guard").circuit.guards == ()


@pytest.mark.parametrize("model", ["hw", "circuit.json"])
@pytest.mark.parametrize("flags", ["--fresh", "--drop guard io board shell top axi"])
def test_all_that_was_kept_can_be_removed(model, flags):
    export("circuit.json", "plain")
    export("circuit.json", "hw", **DESIGN)
    assert main([model, "-o", "hw", *flags.split()]) == 0 and contents("hw") == contents("plain")


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (TINY, {}, "other observations or actions.*--fresh"),
        (TINY, {"drop": ["guard"]}, "other observations or actions.*--fresh"),
        ("hw", {"clock_mhz": 50}, "keeps .*--board icebreaker.*--drop"),
        ("hw", {"input": "bits"}, "keeps .*--io.*--drop"),
        ("hw", {"drop": ["shell"]}, "need the shell"),
        ("hw", {"guard": [{"name": "on", "when": {2: [-9, -8]}, "then": {0: [1, 2]}}]}, "breaks the rule 'on'"),
        ("other", {}, "different values of --safe-action"),
    ],
)
def test_what_was_kept_and_no_longer_fits_is_refused(model, options, cause):
    export(MOTOR, "hw", **DESIGN)
    export(MOTOR, "other", safe_action=0)
    before = contents("hw")
    with pytest.raises(ExportError, match=cause):
        export(model, "hw", **options)
    assert contents("hw") == before


def test_a_circuit_copied_over_the_folders_own_takes_no_guard_away():
    export(MOTOR, "hw", io="io.yml", guard="rules.yml")
    shutil.copy("circuit.json", "hw")
    with pytest.raises(ExportError, match=r"no longer one design: circuit\.json"):
        Exported.find("hw").intact()
    with pytest.raises(ExportError, match="guarded the rule 'no more push at 10 A'"):
        export("hw", "hw")
    assert export("hw", "hw", guard="rules.yml").circuit.guards and Exported.find("hw").intact()


def test_a_folder_that_records_no_options_keeps_its_design_too():
    Path("some.yml").write_text("inputs: [{index: 1, name: gyro, bits: 10, scale: 0.01}]")
    options = {"io": "some.yml", "obs_bits": 11, "pipeline": 4, "safe_action": -1, "period_ms": 2, "axi_lite": True}
    first = export(TINY, "hw", observations=[[-5, 0], [4, 3]], **options)
    older = {key: value for key, value in document().items() if key != "options"}
    Path("hw/manifest.json").write_text(json.dumps(older))
    second = export("hw", "hw")
    assert second.interface == first.interface and second.rtl.files == first.rtl.files
    assert [document()[key] for key in ("shell", "axi_lite")] == [older["shell"], older["axi_lite"]]


def test_what_was_built_from_the_earlier_design_is_moved_aside():
    export(TINY, "hw", board="arty-a7", axi_lite=True)
    built = ["board/dwc_top.bit", "board/build/a", "vivado/reports/timing.rpt", "vivado/ip_repo/a", "c/dwc_test"]
    for name in built:
        Path("hw", name).parent.mkdir(exist_ok=True)
        Path("hw", name).write_text(name)
    export("hw", "hw")
    assert not Path("hw/outdated-1").exists()
    with pytest.warns(UserWarning, match="outdated-1: board/build, board/dwc_top.bit"):
        export("hw", "hw", safe_action=1)
    assert contents("hw/outdated-1") == {name: name.encode() for name in built[:-1]}
    export("hw", "hw", obs_bits=8)
    assert list(contents("hw/outdated-2")) == ["c/dwc_test"] and not contents("hw").keys() & set(built)


def test_an_input_that_lies_where_the_export_writes_stays_the_users():
    export(TINY, "hw", board="icebreaker")
    edited = Path("hw/board/board.yml").read_bytes() + b"baud: 115200\n"
    Path("hw/board/board.yml").write_bytes(edited)
    export(TINY, "hw", board="hw/board/board.yml")
    assert export("hw", "other").board.baud == 115_200
    export(TINY, "hw", board="ulx3s")
    assert edited in contents("hw").values()

    Path("mine").mkdir()
    export(TINY, "plain").circuit.save("mine/circuit.json")
    for options in {}, {"guard": [{"then": {0: [-1, 1]}}]}:
        export("mine/circuit.json", "mine", **options)
    assert contents("plain")["circuit.json"] in contents("mine").values()


FLAGS = ["--axi", "--axi-lite", "--obs-bits 14", "--io io.yml", "--board icebreaker", "--top other", "--shell"]
FLAGS += ["--watchdog-ms 70", "--pipeline 6", "--drop board", "--drop io", "--drop axi top", "--clock-mhz 50"]


class Story:
    """Random steps on the folder hw, and what must hold after each."""

    def __init__(self, seed):
        self.random, self.rules, self.files, self.safe, self.count = random.Random(seed), {}, set(), None, 0
        self.models = ["hw", "circuit.json", "retrained.json"]
        RETRAINED.save("retrained.json")
        assert main(["circuit.json", "-o", "hw"]) == 0
        self.guard()

    def export(self, *flags, model=None):
        before = contents("hw")
        done = main([model or self.random.choice(self.models), "-o", "hw", *flags]) == 0
        assert done or contents("hw") == before
        return done

    def flags(self):
        self.export(*" ".join(self.random.sample(FLAGS, 2)).split())

    def guard(self):
        self.count += 1
        new = rule(f"r{self.count}", self.random.randint(-200, 200), self.random.randint(1, 10))
        Path("new.yml").write_text(json.dumps({"rules": [new]}).replace("Infinity", ".inf"))
        assert self.export("--guard", "new.yml")
        self.rules[new["name"]] = Path("new.yml").read_text()

    def drop(self):
        if self.rules:
            del self.rules[name := self.random.choice(sorted(self.rules))]
            assert self.export("--drop", f"guard={name}") and name not in document()["guards"]

    def safe_action(self):
        self.safe = self.random.randint(-20, 0)
        assert self.export("--safe-action", str(self.safe))

    def copy(self):
        assert main(["hw", "-o", "copy", "--fresh"]) == 0 and self.export(model="copy")

    def distil(self):
        """The student has the guards by itself, and takes the rest from the folder."""
        budget = "--env motor:Motor-v0 --env-kwargs max_episode_steps:10 --lut-layers 16 --minutes 0.01"
        assert command(["distill", "hw", *budget.split(), "-o", "student.zip"]) == 0
        assert {guard.name for guard in load_circuit("student.zip").guards} == self.rules.keys()
        assert self.export(model="student.zip")

    def strew(self):
        names = ["notes.txt", "model.zip", "rtl/mine.v", "board/dwc_top.bin", "c/dwc_test", "vivado/reports/a.rpt"]
        names += [name for name in document()["files"] if name.endswith((".v", ".h", ".md", ".yml", ".tcl"))]
        for path in (Path("hw", name) for name in self.random.sample(names[:6], 2) + self.random.sample(names[6:], 2)):
            self.count += 1
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a") as file:
                file.write(mark := f"# the user's line {self.count}\n")
            self.files.add(mark.encode())
        assert self.export()

    def check(self):
        everything = b"".join(contents("hw").values())
        assert [mark for mark in self.files if mark not in everything] == []
        for text in self.rules.values():
            Path("asked.yml").write_text(text)
            assert command(["check", "hw", "asked.yml", "--verdicts-only"]) == 0
        assert self.safe is None or read_shell("hw").safe_action == pytest.approx([self.safe], abs=0.03)


@pytest.mark.usefixtures("counted_time")
@pytest.mark.parametrize("seed", range(2))
def test_a_guarded_rule_stays_proved_and_no_file_is_lost_whatever_is_done_to_a_folder(seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "motor")
    story = Story(seed)
    steps = [story.flags] * 4 + [story.guard, story.strew] * 2
    steps += [story.drop, story.safe_action, story.copy, story.distil]
    for step in story.random.sample(steps, len(steps)):
        step()
        story.check()
    assert story.rules and story.files
