"""`evaluate --on`, and what it says of guards."""

import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import psutil
import pytest
from hypothesis import given, strategies as st
from random_circuits import random_circuit, random_interface

from hw_export import ExportError, export
from hw_export.circuit import Bound, Guard, Limit
from hw_export.console.processes import map_unordered
from hw_export.exporter import stages
from hw_export.folder.exported import Exported
from hw_export.link.design import simulate_board
from hw_export.link.terminal import Terminal
from hw_export.ports import guarded_flags, output_words
from hw_export.ports.words import Words
from hw_export.shell import read_shell
from hw_export.sim import builds, cache
from zoo_plugins import evaluate
from zoo_plugins.evaluation import targets
from zoo_plugins.evaluation.words import ThroughWords

ROOT = Path(__file__).parents[2]
TARGETS = ("c", "rtl", "board-sim")
GUARD = Guard("go back", (Bound(0, 0.3, np.inf),), (Limit(0, -2.0, -1.0),))
pytestmark = pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")


def circuit_for(env_id, seed=0, **options):
    """A random circuit with the environment's spaces."""
    env = gym.make(env_id)
    space, discrete = env.observation_space, isinstance(env.action_space, gym.spaces.Discrete)
    parts = list(space.items()) if isinstance(space, gym.spaces.Dict) else [(None, space)]
    lows, highs = (np.concatenate([getattr(box, end) for _, box in parts]).tolist() for end in ("low", "high"))
    circuit = random_circuit(seed, len(lows), 7, [30], 3, 1, discrete, awkward=False, **options)
    (action,), groups = circuit.actions, circuit.groups[: 2 if discrete else 1]
    if discrete:
        action = replace(action, high=1.0, groups=(0, 1))
    else:
        action = replace(action, low=-2.0, high=2.0)
        groups = (replace(groups[0], table=np.clip(np.linspace(-6, 6, len(groups[0].table)), -2, 2)),)
    sensors = zip(circuit.sensors, lows, highs, strict=True)
    return replace(
        circuit,
        sensors=tuple(replace(sensor, low=low, high=high, mean=0.0, std=1.0) for sensor, low, high in sensors),
        bit_thresholds=circuit.bit_thresholds if circuit.sums else np.tile(np.float32(range(-3, 4)) / 9, len(lows)),
        groups=groups,
        actions=(action,),
        observation_shapes=tuple((key, box.shape) for key, box in parts),
        action_shape=env.action_space.shape,
        metadata={"env_id": env_id},
    )


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))


@pytest.fixture(autouse=True)
def nothing_left_running(monkeypatch, tmp_path):
    monkeypatch.setenv("SB3_DWC_SIMULATOR", "icarus")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(stages, "VECTORS", 500)
    before = set(psutil.Process().children(recursive=True))
    yield
    assert set(psutil.Process().children(recursive=True)) <= before


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    circuit = replace(circuit_for("Reach-v0"), guards=(GUARD,))
    return export(circuit, tmp_path_factory.mktemp("my designs") / "hw", obs_bits=9, action_bits=5, pipeline=3)


@pytest.fixture
def hw(exported):
    return shutil.copytree(exported.folder, "hw")


def test_every_target_prints_the_same_json_and_writes_nothing(cli, exported, monkeypatch):
    """The one test that builds with Verilator."""
    monkeypatch.delenv("SB3_DWC_SIMULATOR")
    Path("io.yml").write_text("inputs: [{index: 0, bits: 5, signed: false, scale: -0.1, offset: 1.5}]")
    folder = export(
        exported.circuit, "my board", io="io.yml", board="icebreaker", period_ms=0.2, safe_action={0: -1.5}
    ).folder
    before, line = contents(folder), ("evaluate", folder, "--episodes", 9, "--seed", 7, "--noise", 0, 0.3, "--json")
    plain = cli(*line, "--workers", 1)
    assert plain[0] == 0 and len(set(json.loads(plain[1])["returns"])) == 9
    for on in TARGETS:
        assert cli(*line, "--workers", 2, "--on", on) == plain
    assert contents(folder) == before

    builds._with_verilator.cache_clear()
    monkeypatch.setattr(builds, "run_tool", lambda *command: pytest.fail("the build was not kept"))
    assert "through the simulated Verilog" in cli("evaluate", folder, "--episodes", 1, "--on", "rtl")[1]


@pytest.mark.parametrize(
    "env_id, sums, options",
    [
        ("ReachGoal-v0", 0, {"input": "float32", "top": "reach", "pipeline": 0}),
        ("CartPole-v1", 0, {"input": "bits", "primitives": True, "shell": True, "safe_action": 0}),
        ("CartPole-v1", 2, {"obs_bits": 32, "axi": True, "period_ms": 5, "safe_action": 0}),
    ],
)
def test_other_designs_give_the_same_returns(env_id, sums, options):
    export(circuit_for(env_id, sums=sums), "hw", **options)
    episodes = {"episodes": 1 if env_id == "CartPole-v1" else 2, "env_kwargs": {"max_episode_steps": 5}}
    plain = evaluate("hw", **episodes, workers=1)
    assert [evaluate("hw", **episodes, workers=1, on=on) for on in TARGETS] == [plain] * 3


def test_a_serial_port_gives_the_same_returns_and_is_left_safe(hw, monkeypatch):
    monkeypatch.setattr(targets, "_SERIAL", {"timeout": 600})
    with simulate_board(Exported.open(hw), read_shell(hw)) as board, closing(Terminal(board)) as terminal:
        assert evaluate(hw, episodes=2, workers=2, on=Path(terminal.path)) == evaluate(hw, episodes=2)
        with targets.Board(hw, terminal.path, timeout=600) as after:
            assert after.last.safe


@pytest.fixture
def unchecked(monkeypatch):
    """Let edited files through, to stand for a faulty compiler or board."""
    monkeypatch.setattr(Exported, "intact", lambda exported: exported)


@pytest.mark.parametrize("on", [None, "c"])
def test_an_edited_folder_is_refused(hw, on):
    edit("hw/c/dwc.c", "action[0] = ", "action[0] = 1 ^ ")
    with pytest.raises(ExportError, match=r"c/dwc\.c"):
        evaluate(hw, episodes=1, on=on)


@pytest.mark.parametrize("on", ["c", "rtl"])
def test_another_action_than_the_circuits_fails(hw, on, unchecked):
    edit("hw/c/dwc.c", "action[0] = ", "action[0] = 1 ^ ")
    edit("hw/rtl/dwc_top.v", "assign action = ", "assign action = 5'd1 ^ ")
    with pytest.raises(ExportError, match="where the circuit in hw gives"):
        evaluate(hw, episodes=1, on=on)


def test_a_target_drives_one_plant_and_keeps_its_guards(hw, plants):
    assert evaluate(hw, episodes=5, on="c").unguarded is None
    assert plants == {"open": 0, "most": 1}


@pytest.mark.parametrize(
    "arguments, change, cause",
    [
        ("hw --on fpga", None, "Give c, rtl, board-sim, or a serial port"),
        ("hw --on ./ttyNone", None, "Cannot open the serial port ./ttyNone"),
        ("hw/circuit.json --on c", None, "give an export folder"),
        ("hw --on rtl --obs-bits 8", None, "Leave out --obs-bits"),
        ("hw --on c", ("c/dwc.c", "#include", "#inclood"), "does not compile: c/dwc.c"),
        ("hw --on c", ("c/dwc.c", "action[0] = ", "action[0] = *(volatile int *)0 + "), "ended with status"),
        ("hw --on rtl", ("rtl/dwc_top.v", "endmodule", "endmodul"), "does not compile"),
        ("hw --on rtl --workers 2", ("rtl/dwc_top.v", "assign action = ", "assign action = 5'bx ^ "), "undefined"),
        ("hw --on rtl", ("manifest.json", '"latency": 3', '"latency": 2'), "out_valid does not follow"),
        ("hw --on rtl", ("manifest.json", '"top": "dwc_top"', '"top": "other"'), "other.v is missing"),
        ("hw --on board-sim", ("manifest.json", '"latency": 3', '"latency": "3"'), "damaged"),
    ],
)
def test_a_mistake_ends_in_one_error(cli, hw, unchecked, arguments, change, cause):
    if change:
        edit(Path(hw, change[0]), *change[1:])
    status, output, error = cli("evaluate", "--episodes", 2, "--workers", 1, *arguments.split())
    (line,) = (line for line in error.splitlines() if not line.startswith("warning"))
    assert (status, output) == (1, "") and cause in line


def test_a_missing_tool_is_named(hw, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("SB3_DWC_SIMULATOR")
    for on, cause in ("c", "install a C compiler"), ("rtl", "No Verilog simulator"):
        with pytest.raises(ExportError, match=cause):
            evaluate(hw, on=on)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_even_a_design_that_is_stuck(workers):
    export(circuit_for("Pendulum-v1"), "hw")
    os.mkfifo("stuck")
    stuck = f'FILE *f = fopen("{Path("stuck").resolve()}", "w"); fputs("!", f); fflush(f); pause();'
    edit("hw/c/dwc.c", "action[0] = ", stuck + " action[0] = ")
    edit("hw/c/dwc.c", '#include "dwc.h"', '#include <stdio.h>\n#include <unistd.h>\n#include "dwc.h"')
    script = "import sys, zoo_plugins.cli as c, hw_export.folder.exported as e; e.Exported.intact = lambda x: x; "
    script += "sys.exit(c.main(sys.argv[1:]))"
    command = [sys.executable, "-c", script, "evaluate", "hw", "--on", "c", "--workers", str(workers)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with (
        open(os.open("stuck", os.O_RDONLY | os.O_NONBLOCK), "rb") as sign,
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process,
    ):
        assert select.select([sign], [], [], 300)[0]
        started = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        try:
            assert process.communicate(timeout=120)[1].endswith("interrupted\n") and process.returncode == 130
        finally:
            process.kill()
    assert started and all(map(has_ended, started))


def test_no_worker_leaves_a_program_behind_however_slowly_they_are_ended(monkeypatch):
    """The pool ends its other workers as soon as one has died, and then their programs cannot be found."""

    def work(job):
        if job:
            Path(f"{subprocess.Popen(['sleep', '600']).pid}.pid").touch()
            time.sleep(600)
        while len(list(Path().glob("*.pid"))) < 2:
            time.sleep(0.02)

    kill = psutil.Process.kill
    monkeypatch.setattr(psutil.Process, "kill", lambda process: (kill(process), time.sleep(0.2)))
    results = map_unordered(work, [0, 1, 2], workers=3)
    next(results)
    programs = [psutil.Process(int(path.stem)) for path in Path().glob("*.pid")]
    results.close()
    assert len(programs) == 2 and all(map(has_ended, programs))


def has_ended(process):
    for _ in range(3000):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.02)
    return False


def test_the_cache_forgets_old_and_damaged_builds_and_may_be_unwritable(monkeypatch):
    monkeypatch.setattr(cache, "KEPT", 2)
    for age, key in enumerate("abc"):
        cache.store(key, key.encode() * 99)
        os.utime(cache._path(key), (age, age))
    cache._path("b").write_bytes(cache._path("b").read_bytes().replace(b"b" * 99, b"x" * 99))
    assert [cache.load(key) for key in "abc"] == [None, None, b"c" * 99]
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache._path("c")))
    cache.store("d", b"d")
    assert cache.load("d") is None


@pytest.mark.parametrize("through_words", [False, True])
def test_a_guards_cost_is_what_playing_by_hand_shows(exported, through_words):
    circuit, interface = exported.circuit, exported.interface

    def act(circuit, seen):
        if not through_words:
            return circuit.predict(seen)[0], circuit.guarded(seen)
        words = np.array([[port.quantize(value) for port, value in zip(interface.inputs, seen, strict=True)]])
        action = interface.outputs[0].value(output_words(circuit, interface, words)[0]).astype(np.float32)
        return action, guarded_flags(circuit, interface, words)[0]

    def by_hand(circuit):
        env, returns, flags = gym.make("Reach-v0"), [], []
        for seed in range(6):
            seen, done = env.reset(seed=seed)[0], False
            returns.append(0.0)
            while not done:
                action, flag = act(circuit, seen)
                seen, reward, done, _, _ = env.step(action)
                returns[-1] += reward
                flags.append(flag)
        return tuple(returns), np.mean(flags)

    result = evaluate(exported.folder if through_words else circuit, episodes=6, workers=2, guard_cost=True)
    assert (result.returns, result.guarded) == by_hand(circuit) and 0 < result.guarded < 1
    assert result.unguarded.returns == by_hand(replace(circuit, guards=()))[0] != result.returns


@given(st.integers(0, 9999), st.sampled_from(["int", "float32"]), st.integers(0, 2))
def test_python_guards_the_words_as_the_hardware_does(seed, kind, sums):
    circuit = random_circuit(seed, sums=sums, guards=3, direct=seed % 3 == 0)
    interface = random_interface(circuit, kind, seed)
    mean, std = np.array([(sensor.mean, sensor.std) for sensor in circuit.sensors]).T
    seen, words = np.random.default_rng(seed).normal(mean, 2 * std, (200, len(mean))), Words(circuit, interface)
    policy, inputs = ThroughWords(circuit, circuit, interface), words.encode(seen)
    actions = policy.predict(seen, None, None, True)[0]
    assert np.array_equal(actions, words.decode(output_words(circuit, interface, inputs)))
    assert policy.guarded == guarded_flags(circuit, interface, inputs).sum()


def test_the_table_has_a_row_with_guards_and_one_without(cli, hw):
    result, line = evaluate(hw, episodes=6, guard_cost=True), ("evaluate", hw, "--episodes", 6)
    guarded, free = cli(*line, "--guard-cost")[1].splitlines()[-2:]
    assert f"{result.mean:.1f}" in guarded and guarded.endswith(f"act on {100 * result.guarded:.3g}% of steps")
    assert f"{result.unguarded.mean:.1f}" in free and free.endswith("without guards")
    assert "with guards" in cli(*line)[1].splitlines()[-1]
    assert not {"guarded", "unguarded"} & set(evaluate(circuit_for("Reach-v0"), episodes=1).as_dict())
