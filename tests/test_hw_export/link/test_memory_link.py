"""A design with memory behind the serial link: each observation is one step, whatever the line does."""

import math
import random
import warnings

import gymnasium as gym
import numpy as np
import pytest
from random_circuits import random_circuit
from stable_baselines3 import PPO

from hw_export import ExportError, ExportWarning, export
from hw_export.folder.exported import Exported
from hw_export.link import Board, LinkError, line
from hw_export.link.design import simulate_board
from hw_export.link.frames import NUMBERS, Command, FrameReader, Frames, Status
from hw_export.ports import output_words, sensor_values
from hw_export.shell import read_shell
from sb3_dwc import Memory
from zoo_plugins import evaluate

# In this circuit, a step too many shows in the next two actions.
CIRCUIT = random_circuit(10, 2, 5, [16], 4, 1, awkward=False, registers=5, direct=True, guards=1)
WATCHDOG = 1.0


def quiet_export(circuit, folder, **options):
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore")
        patch.setattr("hw_export.exporter.stages.VECTORS", 50)
        return export(circuit, folder, pipeline=4, **options).folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return quiet_export(CIRCUIT, tmp_path_factory.mktemp("memory") / "hw", clock_mhz=0.04, watchdog_ms=1000 * WATCHDOG)


@pytest.fixture(scope="module")
def words(shell):
    rng, pairs = np.random.default_rng(0), zip(shell.interface.inputs, CIRCUIT.sensors, strict=True)
    return np.stack([port.quantize(rng.normal(sensor.mean, sensor.std, 24)) for port, sensor in pairs], axis=1)


def expected(shell, words, *starts):
    return output_words(shell.circuit, shell.interface, words, np.isin(np.arange(len(words)), starts)).tolist()


class Wire:
    """Stands for pyserial's port. Each request meets the next of ``faults``, and time is the simulator's alone."""

    baudrate = in_waiting = out_waiting = 0

    def __init__(self, board):
        self.board, self.faults, self.heard = board, [], b""

    def write(self, request):
        self.heard += (self.faults.pop(0) if self.faults else self.board.exchange)(request)

    def read(self, size):
        heard, self.heard = self.heard, b""
        return heard

    def fileno(self):
        raise OSError

    def close(self):
        pass

    reset_output_buffer = close

    def lose_reply(self, request):
        self.board.exchange(request)
        return b""

    def noise(self, rng):
        def damaged(data):
            at = rng.randrange(1, len(data) - 1)
            return data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]

        exchange = self.board.exchange
        kinds = [lambda request: b"", lambda request: exchange(damaged(request)), self.lose_reply]
        kinds += [lambda request: damaged(exchange(request)), lambda request: exchange(request * 2)]
        self.faults = [rng.choice(kinds + [exchange] * 4) for _ in range(1000)]


@pytest.fixture
def wire(folder, shell, monkeypatch):
    with simulate_board(Exported.open(folder), shell) as board:
        monkeypatch.setattr(line.serial, "Serial", lambda *_, **__: wire)
        monkeypatch.setattr(line.Line, "_listen", lambda _, seconds: [wire.waits.append(seconds) or wire.read(0)])
        wire = Wire(board)
        wire.waits = []
        yield wire


@pytest.mark.filterwarnings("error")
def test_a_noisy_line_changes_no_action_while_the_numbers_wrap(wire, folder, shell, words):
    wire.noise(random.Random(0))
    with Board(folder, "wire", retries=19) as board:
        board._line._number = NUMBERS - 8
        starts = np.isin(np.arange(len(words)), (5, 6))
        assert board.step(words, starts).tolist() == expected(shell, words, 5, 6)
        assert board.resent > 10


def test_a_retry_gets_the_same_reply_and_only_a_retry_does(wire, shell, words):
    frames, exchange = Frames(shell), wire.board.exchange
    steps = [(7, 0), (7, 1), (8, 1), (7, 1), (7, 2)]
    answers = []
    for number, row in steps:
        request = frames.request(Command.STEP, number, words[row])
        reply = exchange(request)
        exchange(frames.request(Command.STATUS, 9) + request[:-3] + b"\0\x7e")
        assert exchange(request) == reply
        answers += FrameReader().feed(reply)
    exchange(frames.request(Command.STOP, 9))
    answers += FrameReader().feed(exchange(request))
    rows = words[[row for _, row in steps] + [2]]
    assert [frames.read_reply(own.payload)[0].tolist() for own in answers] == expected(shell, rows, 5)
    assert [bool(own.kind & Status.FIRST) for own in answers] == [True, False, False, False, False, True]


def test_a_retry_neither_feeds_the_watchdog_nor_steps_after_it(wire, shell, words):
    request = Frames(shell).request(Command.STEP, 1, words[0])
    replies = [wire.board.exchange(request) + wire.board.wait(0.6 * WATCHDOG) for _ in range(3)]
    assert [bool(own.kind & Status.SAFE) for own in FrameReader().feed(b"".join(replies))] == [False, False, True]


def test_the_same_observation_steps_again_when_its_number_comes_round(wire, folder, shell, words):
    with Board(folder, "wire") as board:
        answers = board.step(words[:2]).tolist()
        for _ in range(NUMBERS - 1):
            board._line.next_number()
        assert answers + board.step(words[1:4]).tolist() == expected(shell, words[[0, 1, 1, 2, 3]])


@pytest.mark.parametrize("event", ["pause", "reset", "lost request", "lost reply"])
def test_the_host_learns_that_the_memory_was_cleared(wire, folder, shell, words, event):
    def late(fault):
        return lambda request: fault(request) + wire.board.wait(WATCHDOG)

    with Board(folder, "wire") as board:
        answers = board.step(words[:3]).tolist()
        assert not board.last.first
        {
            "pause": lambda: wire.board.wait(WATCHDOG),
            "reset": wire.board.reset,
            "lost request": lambda: wire.faults.append(late(lambda request: b"")),
            "lost reply": lambda: wire.faults.append(late(wire.lose_reply)),
        }[event]()
        with pytest.warns(ExportWarning, match="memory was cleared"):
            answers += board.step(words[3:4]).tolist()
        assert board.last.first and answers + board.step(words[4:6]).tolist() == expected(shell, words[:6], 3)


def test_neither_a_failed_step_nor_an_earlier_host_leaves_anything_behind(wire, folder, shell, words):
    board = Board(folder, "wire", retries=1)
    board.step(words[:3])
    wire.faults = [wire.lose_reply, wire.lose_reply, lambda stop: b""]
    with pytest.raises(LinkError):
        board.step(words[3:4])
    with pytest.warns(ExportWarning, match="memory was cleared"):
        assert board.step(words[3:6]).tolist() == expected(shell, words[3:6])
    with Board(folder, "wire") as second:  # the first has gone without a word
        second._line._number = board._line._number - 1
        assert second.step(words[5:8]).tolist() == expected(shell, words[5:8])


def test_by_default_the_first_retries_are_ahead_of_the_watchdog(wire, tmp_path, words):
    folder = quiet_export(CIRCUIT, tmp_path / "hw", clock_mhz=1, shell=True)
    wire.faults = [lambda request: b""] * 4
    with pytest.raises(LinkError):
        Board(folder, "wire")
    assert sum(wire.waits[:3]) < 0.07 and math.isclose(sum(wire.waits), 0.4, rel_tol=0.05)


def test_predict_takes_sb3s_state_and_serves_one_episode(folder, shell, words):
    observations, state, own = sensor_values(shell.interface, words[:7]), None, None
    with Board(folder, "board-sim") as board:
        for step, observation in enumerate(observations):
            earlier, start = None if step == 5 else state, np.array([step == 3])
            action, state = board.predict(observation[None], earlier, start)
            wanted, own = shell.circuit.predict(observation[None], None if step == 5 else own, start)
            assert np.array_equal(action, wanted) and board.last.first == (step in (0, 3, 5))
        for arguments in (observation, earlier), (observations[:2], None):
            with pytest.raises(ExportError, match="one memory"):
                board.predict(*arguments)
        board.stop()
        with pytest.warns(ExportWarning, match="stopped or opened"):
            assert np.array_equal(board.predict(observation, state)[0], shell.circuit.predict(observation)[0])


@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_evaluate_gives_pythons_numbers_on_every_target_and_a_noisy_line(wire, tmp_path, monkeypatch):
    env = Memory(gym.make("Pendulum-v1"), integrals=[{2: 1}])
    policy = {"lut_layers": [12], "lut_inputs": 3, "thermometer_bits": 7, "thermometer_span": 1, "log_alpha_init": 2}
    model = PPO("DWCPolicy", env, n_steps=32, batch_size=32, n_epochs=1, policy_kwargs=policy, seed=0).learn(32)
    folder = quiet_export(model, tmp_path / "hw")
    episodes = {"env_id": "Pendulum-v1", "episodes": 2, "env_kwargs": {"max_episode_steps": 6}}
    plain = evaluate(folder, **episodes, workers=1)
    with simulate_board(Exported.open(folder), read_shell(folder)) as wire.board:
        wire.noise(random.Random(1))
        with pytest.warns(ExportWarning, match="sent again"):
            assert evaluate(folder, **episodes, on="./wire") == plain
    monkeypatch.undo()
    hurried = quiet_export(model, tmp_path / "hurried", watchdog_ms=0.001)  # far shorter than a frame
    for on in "c", "rtl", "board-sim":
        assert evaluate(hurried, **episodes, workers=1, on=on) == plain


def test_the_self_test_plays_episodes_and_leaves_the_memory_clear(tmp_path, words, monkeypatch):
    monkeypatch.setattr("hw_export.boards.selftest._ENTRIES", 280)
    pins = "pins: {clock: 35, rx: 6, tx: 9}"
    (tmp_path / "board.yml").write_text(f"{{part: up5k, clock_mhz: 12, baud: 3000000, {pins}}}")
    folder = quiet_export(CIRCUIT, tmp_path / "hw", board=tmp_path / "board.yml", period_ms=0.002)
    shell, frames = read_shell(folder), Frames(read_shell(folder))
    with simulate_board(Exported.open(folder), shell) as board:
        heard = b"".join(board.exchange(frames.request(Command.STEP, i, row)) for i, row in enumerate(words[:3]))
    answers = [frames.read_reply(reply.payload)[0].tolist() for reply in FrameReader().feed(heard)]
    assert answers == expected(shell, words[:3])

    link = folder / "board/dwc_top_link.v"
    link.write_text(link.read_text().replace("rst || stop", "rst"))
    with pytest.raises(ExportError, match="self-test failed"):
        simulate_board(Exported.open(folder), shell)
