"""`evaluate --on` for circuits with registers or a direct path."""

from contextlib import closing
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from random_circuits import linear_circuit
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from hw_export import ExportError, ExportWarning, export, load_circuit
from hw_export.circuit import Bound, Guard, Limit
from hw_export.exporter import stages
from hw_export.folder.exported import Exported
from hw_export.link.design import simulate_board
from hw_export.link.terminal import Terminal
from hw_export.shell import read_shell
from hw_export.sim.cores import CompiledC
from sb3_dwc import Memory
from zoo_plugins import evaluate
from zoo_plugins.evaluation import targets

DWC = {"lut_layers": [32], "lut_inputs": 3, "thermometer_bits": 7, "thermometer_span": 1, "log_alpha_init": 1}
pytestmark = pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")


class Supply(gym.Env):
    """A voltage that follows the duty, for the PID of `linear_circuit`."""

    observation_space = gym.spaces.Box(np.float32([0, 0, -16.5]), np.float32([6.6, 6.6, 16.5]))
    action_space = gym.spaces.Box(0.0, 1.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.volts, self.goal = self.np_random.uniform(3, 3.4, 2)
        return np.float32([self.volts, self.goal, 0]), {}

    def step(self, action):
        self.volts += (6 * float(action[0]) - self.volts) / 40
        return np.float32([self.volts, self.goal, 0]), -abs(self.goal - self.volts), False, False, {}


gym.register("Supply-v0", Supply, max_episode_steps=8)


def trained(env):
    circuit = load_circuit(PPO("DWCPolicy", env, n_steps=64, n_epochs=1, policy_kwargs=DWC, seed=0).learn(64))
    return replace(circuit, metadata={"env_id": "Reach-v0"})


def behind_memory():
    circuit = trained(Memory(gym.make("Reach-v0"), history=1, averages=[2], integrals=[{0: 1}], integral_limit=2))
    return replace(circuit, guards=(Guard("go back", (Bound(0, 0.3, np.inf),), (Limit(0, -2.0, -1.0),)),))


DESIGNS = {
    "memory": behind_memory,
    "stack": lambda: trained(VecFrameStack(VecNormalize(make_vec_env("Reach-v0")), 3)),
    "direct": lambda: replace(linear_circuit(), metadata={"env_id": "Supply-v0"}),
}


@pytest.fixture(scope="module", autouse=True)
def quick(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SB3_DWC_SIMULATOR", "icarus")
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(stages, "VECTORS", 200)
        yield


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    return cache(lambda name: export(DESIGNS[name](), tmp_path_factory.mktemp(name) / "hw").folder)


@pytest.fixture(params=list(DESIGNS))
def folder(request, exported):
    return exported(request.param)


def test_every_target_gives_the_numbers_of_python(folder):
    episodes = {"episodes": 4, "noise": 0.1}
    plain = evaluate(folder, **episodes, workers=2)
    assert len(set(plain.returns)) == 4 and plain.guarded != 0
    assert plain.returns == pytest.approx(evaluate(load_circuit(folder), **episodes).returns, rel=0.2)
    for on, workers in ("c", 2), ("rtl", 1), ("board-sim", 1):
        assert evaluate(folder, **episodes, workers=workers, on=on) == plain


class NoisyTerminal(Terminal):
    """Of every seven frames, one is damaged on its way to the board, and the reply to another on its way back."""

    frames = 0

    def _pass_on(self, request):
        def damaged(data, turn):
            return data[:3] + bytes([data[3] ^ 16]) + data[4:] if self.frames % 7 == turn and data[3:] else data

        self.frames += 1
        with open(self._line, "wb", closefd=False) as line:
            line.write(damaged(self._board.exchange(damaged(request, 2)), 5))


@pytest.mark.parametrize("folder", ["memory"], indirect=True)
def test_a_noisy_line_steps_the_memory_once_for_each_observation(folder, monkeypatch):
    monkeypatch.setattr(targets, "_SERIAL", {"timeout": 0.5, "retries": 1000})
    with (
        simulate_board(Exported.open(folder), read_shell(folder)) as board,
        closing(NoisyTerminal(board)) as terminal,
        pytest.warns(ExportWarning, match="had to be sent again"),
    ):
        found = evaluate(folder, episodes=2, on=terminal.path)
    assert found == evaluate(folder, episodes=2, workers=1)


@pytest.mark.parametrize("folder", ["memory"], indirect=True)
def test_a_board_that_loses_its_memory_in_an_episode_is_not_called_faulty(folder, monkeypatch):
    def interrupted(board, words, start, step=targets.Board.step):
        board.stop()
        return step(board, words, start)

    monkeypatch.setattr(targets.Board, "step", interrupted)
    with pytest.raises(ExportError, match="cleared the memory of the simulated board between two steps"):
        evaluate(folder, episodes=1, on="board-sim")


def test_a_target_that_does_not_forget_the_last_episode_is_caught(folder, monkeypatch):
    monkeypatch.setattr(CompiledC, "step", lambda core, words, start=False, step=CompiledC.step: step(core, words))
    with pytest.raises(ExportError, match="Do not use this design"):
        evaluate(folder, episodes=4, on="c")
