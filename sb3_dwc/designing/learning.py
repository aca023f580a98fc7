"""RL trains a teacher in rounds, in one worker, and the distiller fits it to the budget."""

import json
import math
import time
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv

from hw_export import load_circuit
from hw_export.circuit import Circuit
from hw_export.circuit.json_text import circuit_text
from hw_export.circuit.memory import Change, LastAction, Registers, Rule
from sb3_dwc.designing.bench import Actor, Bench, score_of
from sb3_dwc.designing.crew import OutOfTime, Station, Stuck
from sb3_dwc.designing.harness import Harness
from sb3_dwc.designing.plant import Plant, Terms
from sb3_dwc.designing.survey import Survey
from sb3_dwc.distillation.dagger import ENVIRONMENTS, distill
from sb3_dwc.distillation.teachers.adapter import cause
from sb3_dwc.head import choices
from sb3_dwc.memory.grids import sensor_grid
from sb3_dwc.memory.wrapper import record_of_rules, with_registers
from sb3_dwc.recall import Recall
from sb3_dwc.sensors import Sensors

_FIRST_STEPS, _GROWTH, _FIRST_SHARE = 8000, 1.7, 0.25
_GAIN = 0.04  # the share of the cost that a round must save for the leader to go on
_HOPELESS = 0.08  # A law that leaves this share of random actions' regret has little to fear.
_PATIENCE = 5  # rounds, for RL that trails a law which does not regulate
_CLIP = 10.0  # of a scaled reward
_POLICY = {"lut_layers": [256], "thermometer_bits": 31, "thermometer_span": 3, "log_alpha_init": 1.5}
_SAC_POLICY = {"actor_lr_factor": 2, "wiring_inertia": 1, "net_arch": [128, 128]}
_SAC = {"learning_starts": 2000, "batch_size": 128, "train_freq": 32, "gradient_steps": 16, "tau": 0.01}


class _Setting(NamedTuple):
    """:param scale: Of the rewards."""

    harness: Harness
    rules: Sequence[Rule]
    terms: Terms
    gamma: float
    scale: float
    seed: int


class _Lesson(gym.Env):
    """The plant as the teacher meets it: behind the harness, and with registers."""

    _state: Any

    def __init__(self, plant: Plant, setting: _Setting) -> None:
        self._plant, self._setting, space = plant, setting, plant.observation_space
        self._recall = Recall(
            space, Registers(setting.rules, *map(len, (setting.harness.sensors, setting.harness.actions)))
        )
        self.observation_space = with_registers(space, len(setting.rules)) if setting.rules else space
        self.action_space = actions = plant.action_space
        if not choices(actions):
            self.action_space = gym.spaces.Box(
                *setting.harness.ends.astype(np.float32).reshape(2, *actions.shape or ())
            )

    def _observe(self, observation: Any) -> Any:
        if self._setting.rules:
            observation, self._state = self._recall.observe(observation, self._state, batched=False)
        return observation

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, self._drive = (
            self._recall.registers.start(1),
            self._setting.harness.actor(lambda *_: self._wish, 1),
        )
        return self._observe(self._plant.reset(seed=int(self.np_random.integers(2**30)))[0]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        plant, self._wish = self._plant, np.reshape(action, (1, -1))
        self._state = self._recall.registers.driven(self._state, driven := self._drive(plant.sensors[None]))
        space = plant.action_space
        observation, reward, ended, cut, _ = plant.step(driven.astype(space.dtype).reshape(1, *space.shape or ())[0])
        is_time = ended and len(plant.rewards) == plant.terms.end  # Some say "terminated" at their time limit.
        reward = min(max(reward * self._setting.scale, -_CLIP), _CLIP)
        return self._observe(observation), reward, ended and not is_time, cut or is_time, {}


def _pupil(env: _Lesson, setting: _Setting) -> SAC | PPO:
    """The settings are those of the recipe for a new task."""
    count = int((~Sensors(env.observation_space).integer).sum())
    policy: dict[str, Any] = _POLICY | {"sums": max(2 * count, 16) if 2 <= count <= 32 else None}
    options: dict[str, Any] = {"gamma": setting.gamma, "seed": setting.seed, "device": "cpu"}
    if choices(env.action_space):
        options |= {"n_steps": 1024, "batch_size": 128, "ent_coef": 0.005, "policy_kwargs": policy}
        return PPO("DWCPolicy", env, LinearSchedule(5e-3, 0, 1), **options)
    is_long = setting.terms.end > 500 and not isinstance(env.observation_space, gym.spaces.Dict)
    options |= _SAC | {"n_steps": 3 if is_long else 1, "ent_coef": "auto_0.01", "policy_kwargs": policy | _SAC_POLICY}
    return SAC("DWCPolicy", env, LinearSchedule(3e-3, 0, 1), buffer_size=300_000, **options)


def _algorithm(space: gym.Space) -> Any:
    return PPO if choices(space) else SAC


def _learn(station: Station, setting: _Setting, turn: int, steps: int, until: float) -> tuple[Circuit, int, float]:
    """Train on to so many steps. Return the teacher's circuit, its steps, and the share of a core that it got."""
    start, used, folder = time.monotonic(), time.process_time(), station.folder
    env = _Lesson(plant := station.plants(1, setting.terms)[0], setting)
    if turn:
        model = _algorithm(env.action_space).load(folder / "pupil.zip", env, "cpu")
        model.set_random_seed(setting.seed + turn)
    else:
        model = _pupil(env, setting)
    if turn and isinstance(model, SAC):
        model.load_replay_buffer(folder / "replay.pkl")
    model.learn(steps - model.num_timesteps, lambda *_: time.monotonic() < until, reset_num_timesteps=not turn)
    model.save(folder / "pupil.zip")
    if isinstance(model, SAC):
        model.save_replay_buffer(folder / "replay.pkl")
    if setting.rules:
        model.policy.controller.memory = record_of_rules(setting.rules, plant.observation_space)
    model.save(folder / f"teacher-{turn}.zip")
    return load_circuit(model), model.num_timesteps, (time.process_time() - used) / (time.monotonic() - start)


def _distil(
    station: Station, setting: _Setting, turn: int, copies: int, io: Any, options: Any
) -> tuple[Any, Path, int]:
    plants = station.plants(copies, setting.terms)
    teacher = _algorithm(plants[0].action_space).load(station.folder / f"teacher-{turn}.zip", device="cpu")
    if guards := setting.harness.guards:
        controller = teacher.policy.controller
        controller.actuation = replace(controller.actuation, guards=circuit_text(guards))
    if io:
        options["io"] = station.folder / "io.json"
        options["io"].write_text(json.dumps(io))
    env = DummyVecEnv([partial(plants.__getitem__, index) for index in range(copies)])
    result = distill(teacher, env, seed=setting.seed, progress_bar=False, memory=bool(setting.rules), **options)
    result.model.save(path := station.folder / "student.zip")
    assert result.luts is not None
    return type(result.model), path, result.luts


def _drive_teacher(harness: Harness, circuits: list[Circuit]) -> Actor:
    circuit, state = circuits[0], None

    def act(sensors: np.ndarray, last: np.ndarray) -> np.ndarray:
        nonlocal state
        values, state = circuit.recall(sensors, state and circuit.memory.driven(state, last))
        return circuit.free_actions(values)

    return harness.actor(act, len(circuits))


class Learner:
    """``scores`` has one for each round, on the bench's checks.

    :param step: The seconds that one takes.
    :param until: The share of the time at which it must stop.
    """

    def __init__(
        self, bench: Bench, harness: Harness, survey: Survey, sensors: Sensors, step: float, until: float
    ) -> None:
        self._bench, self._until, self.note = bench, until, "dropped before its first round had ended"
        rules, (seen, _, rewards, alive) = list(harness.guard_rules), survey.trace
        if survey.needs_memory:
            for i in np.flatnonzero(survey.driven).tolist():
                rules.append(Change(i, sensor_grid(sensors, i, seen[:-1, :, i][alive], 16)))
            rules += [LastAction(*pair) for pair in enumerate(harness.actions)]
        gamma = float(np.clip(1 - 5 / bench.terms.end, 0.95, 0.99))
        returns = np.array(list(accumulate(rewards, lambda total, own: gamma * total + own)))[alive]
        scale, seed = 1 / (returns.std() or 1), int(bench.rng.integers(2**30))
        self._setting = _Setting(harness, list(dict.fromkeys(rules)), bench.terms, gamma, float(scale), seed)
        self.scores, self.steps, self._share = list[float](), 0, 1.0
        self._round: Future[Any] | None = None
        if _FIRST_STEPS * step > _FIRST_SHARE * bench.clock.seconds:
            self.note = "left out, since the environment is too slow for it in this time"
            self.stop()

    @property
    def score(self) -> float:
        return max(self.scores, default=-math.inf)

    @property
    def is_running(self) -> bool:
        return self._round is not None

    def fears_nothing(self, rival: float) -> bool:
        """Whether a rival regulates the plant and leads."""
        return self._bench.regulates(rival) and rival > self.score

    def _next(self) -> None:
        bench, steps = self._bench, round(_FIRST_STEPS * _GROWTH ** len(self.scores))
        self._setting = self._setting._replace(terms=bench.terms)
        self._round = bench.crew.submit(_learn, self._setting, len(self.scores), steps, bench.clock.at(self._until))

    def _is_promising(self, rival: float) -> bool:
        bench, score, rounds = self._bench, self.score, len(self.scores)
        if bench.is_perfect(max(score, rival)) or bench.clock.left(self._until) < 0.03 * bench.clock.seconds:
            return False
        if not rounds:
            return True
        gain, left = score - max(self.scores[:-1], default=bench.chance), bench.left(rival)
        if score >= rival:
            return gain > _GAIN * bench.cost(score) or rounds < (2 if bench.regulates(score) else _PATIENCE)
        if not bench.regulates(rival):
            return rounds < _PATIENCE or gain > _GAIN * bench.cost(score)
        if rounds == 1:
            return left > _HOPELESS or bench.left(score) < 2 * left
        return gain > rival - score or (rounds == 2 and left > _HOPELESS)

    def _collect(self, job: Future[Any]) -> None:
        try:
            ((circuit, self.steps, self._share),) = self._bench.crew.results([job])
        except (OutOfTime, Stuck):
            raise
        except Exception as error:  # Training can diverge, and the law may still do.
            self.note = f"failed with {cause(error)}"
            self.stop()
        else:
            self._round = None
            self.scores.append(score_of(self._bench.check(partial(_drive_teacher, self._setting.harness), circuit)))
            self.note = f"{self.score:,.5g} after {self.steps:,} steps, before any budget"

    def tend(self, rival: float, wait: bool = False) -> bool:
        """Score a round that has ended, and start another if that may beat the rival. Return whether one is running."""
        bench = self._bench
        if self._round and (self._round.done() or (wait and not bench.is_perfect(rival))):
            self._collect(self._round)
        if not self._round and (wait or bench.has_spare_worker) and self._is_promising(rival):
            self._next()
        return bool(self._round) and not bench.is_perfect(rival)

    def stop(self) -> None:
        """Forget the round that is under way, and start no more."""
        self._round, self._until = None, -1.0

    def distilled(self, seconds: float, until: float, copies: float, io: Any, **options: Any) -> tuple[SAC | PPO, int]:
        """Return the best teacher's student and its LUTs.

        :param seconds: Of a core that it has to itself. The distiller goes by the clock, so a shared one takes longer.
        :param io: The contents of an ``--io`` file.
        """
        bench, turn = self._bench, len(self.scores) - 1 - int(np.argmax(self.scores[::-1]))
        options["minutes"] = max(min(seconds / max(self._share, 0.2), bench.clock.left(until)), 1) / 60
        copies = int(min(ENVIRONMENTS, copies, bench.affordable(ENVIRONMENTS, 0.02)))
        job = bench.crew.submit(_distil, self._setting._replace(terms=bench.terms), turn, copies, io, options)
        ((algorithm, path, luts),) = bench.crew.results([job])
        return algorithm.load(path, device="cpu"), luts
