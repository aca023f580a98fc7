"""The environment as a student meets it: without the normalisation, registers and frames that its teacher reads."""

from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import msgspec
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize, unwrap_vec_normalize

from hw_export.circuit import Circuit
from hw_export.circuit.memory import Earlier, Registers
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.observations import joined, parts_of, unflatten
from hw_export.sources.models.run_folder import as_json
from hw_export.sources.models.stack import Stack
from hw_export.sources.models.wrappers import STACKS, without_wrappers
from sb3_dwc.distillation.teacher import guards_of
from sb3_dwc.distillation.teachers.opening import is_agent, with_predict
from sb3_dwc.head import choices
from sb3_dwc.memory.wrapper import with_registers
from sb3_dwc.recall import Recall
from sb3_dwc.sensors import Sensors
from sb3_dwc.wrappers import memory_of, record_wrappers


def observation_of(space: spaces.Space, values: np.ndarray) -> Any:
    """Map flat ``[batch, sensors]`` to a batch of observations."""
    kinds = parts_of(space)
    parts = parts_of(unflatten([(key, kind.shape) for key, kind in kinds.items()], values))
    return joined({key: part.astype(kinds[key].dtype) for key, part in parts.items()})


def _described(observations: spaces.Space, actions: spaces.Space) -> str:
    shapes = joined({key: part.shape for key, part in parts_of(observations).items()})
    return (
        f"observations {shapes} and actions {f'with {sizes} choices' if (sizes := choices(actions)) else actions.shape}"
    )


class _Columns(VecEnvWrapper):
    """It shows only some of the sensors, as an observation of ``space``."""

    def __init__(self, venv: VecEnv, space: spaces.Space, columns: Any) -> None:
        super().__init__(venv, space)
        self._whole, self._columns = Sensors(venv.observation_space), columns

    def _shown(self, observation: Any) -> Any:
        return observation_of(self.observation_space, self._whole.flatten_array(observation)[:, self._columns])

    def reset(self) -> Any:
        return self._shown(self.venv.reset())

    def step_wait(self) -> Any:
        observation, *rest = self.venv.step_wait()
        return self._shown(observation), *rest


class Plant:
    """``env`` gives raw observations. ``model`` takes those with the registers of ``recall``, after ``normalize``.

    :param teacher: None for a log.
    """

    normalize: Callable[[Any], Any]

    def __init__(self, teacher: Any, env: VecEnv) -> None:
        statistics = unwrap_vec_normalize(env)
        if isinstance(env, VecNormalize):
            env = env.venv
        elif statistics is not None:
            raise ValueError(
                "VecNormalize must be the outermost wrapper of env, or give the Zoo run to `sb3-dwc distill`."
            )
        teacher = teacher if teacher is None else with_predict(teacher, env)
        if is_agent(teacher):
            self.model, self.normalize = teacher.model, teacher.normalize
        else:
            if isinstance(teacher, BaseAlgorithm):
                statistics = statistics or teacher.get_vec_normalize_env()
            elif isinstance(teacher, Circuit):  # It has its normalisation folded in.
                statistics = None
            self.model, self.normalize = teacher, statistics.normalize_obs if statistics else lambda seen: seen
        self.given = self.env = env
        self._notes = SimpleNamespace(memory=(own := memory_of(self.model)))
        record_wrappers(self._notes, env)
        added, self._actions = vars(self._notes).pop("memory"), int(np.prod(env.action_space.shape or ()))
        self.recall = recall = Recall.of(own or added, self._actions) if own or added else None
        if hasattr(self.model, "observation_space"):
            ours = _described(
                recall.space if recall and not added else self.model.observation_space, self.model.action_space
            )
            if ours != (theirs := _described(env.observation_space, env.action_space)):
                raise ValueError(
                    f"The teacher has {ours}, but the environment has {theirs}: use the environment and wrappers that "
                    "it was trained with."
                )
        if recall and added:
            self.env = _Columns(env, recall.space, range(len(recall.sensors)))
            self.recall = None if isinstance(self.model, Circuit) else recall
        # An environment that a Task made knows it. Of another, only the id and the arguments can be told.
        task, frames = getattr(env, "task", None), self._notes.frame_stack
        self._task = (task.as_record() if isinstance(task, Task) else as_json(LiveRun(Path(), venv=env).task)) or {}
        self._task |= {"frame_stack": frames} if self._task and frames > 1 else {}
        stack = self._notes.stack
        if isinstance(task, Task) and task.frames > 1:
            stack = {"frames": task.frames, "start": self._task.get("frame_padding")}
        self.stack = msgspec.convert(stack, Stack) if stack else None

    def unstack(self) -> None:
        """Show the student one frame, so that earlier ones are registers which it pays for, and chooses among."""
        if not self.stack or self.stack.frames < 2 or self.recall or guards_of(self.model):
            return
        space, start, normalize = self.env.observation_space, self.stack.start, self.normalize
        whole, kinds = Sensors(space), parts_of(space)
        shapes, columns, bounds = self.stack.layout(whole.shapes)
        low, high = (parts_of(unflatten(shapes, side[bounds])) for side in (whole.low, whole.high))
        boxes = {
            key: spaces.Box(*(side[key].astype(kinds[key].dtype) for side in (low, high)), dtype=kinds[key].dtype)
            for key in low
        }
        raw = boxes.get(None) or spaces.Dict(list(boxes.items()))
        starts: Any = [None] * len(whole) if start == "first" else start or [0.0] * len(whole)
        rules = [Earlier(sensor, age + 1, starts[column]) for (age, sensor), column in np.ndenumerate(columns[1:])]
        recalled, order = Sensors(with_registers(raw, len(rules))), np.argsort(columns, axis=None)
        self.normalize = lambda seen: normalize(observation_of(space, recalled.flatten_array(seen)[:, order]))
        self.env = _Columns(self.env, raw, columns[0])
        self.recall, self.stack = Recall(raw, Registers(rules, columns.shape[1], self._actions)), None
        vars(self._notes).update(stack={}, frame_stack=1, wrappers=self._notes.wrappers[:-1])
        kept = without_wrappers(self._task, STACKS).items()
        self._task = {key: value for key, value in kept if value and not key.startswith("frame_")}

    def record(self, student: Any) -> None:
        """Note in a student what it was made behind, so that its zip knows."""
        vars(student.policy.controller).update(vars(self._notes))
        if self._task:
            student.dwc_task = self._task
