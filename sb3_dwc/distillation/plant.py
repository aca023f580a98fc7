"""The environment as a student meets it: without the normalisation and the registers that its teacher reads."""

from collections.abc import Callable, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize, unwrap_vec_normalize

from hw_export.circuit import Circuit
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.observations import joined, parts_of, unflatten
from hw_export.sources.models.run_folder import as_json
from sb3_dwc.distillation.teachers.opening import is_agent, with_predict
from sb3_dwc.sensors import Sensors
from sb3_dwc.space_json import space_from_json
from sb3_dwc.wrappers import memory_of, record_wrappers


class _WithoutRegisters(VecEnvWrapper):
    def __init__(self, venv: VecEnv, record: Mapping[str, Any]) -> None:
        super().__init__(venv, space_from_json(record["observation_space"]))
        self._whole, self._raw = Sensors(venv.observation_space), Sensors(self.observation_space)

    def _bare(self, observation: Any) -> Any:
        sensors = self._whole.flatten_array(observation)[:, : len(self._raw)]
        parts, spaces = parts_of(unflatten(self._raw.shapes, sensors)), parts_of(self.observation_space)
        return joined({key: part.astype(spaces[key].dtype) for key, part in parts.items()})

    def reset(self) -> Any:
        return self._bare(self.venv.reset())

    def step_wait(self) -> Any:
        observation, *rest = self.venv.step_wait()
        return self._bare(observation), *rest


class Plant:
    """``env`` gives raw observations. ``model`` takes those with the registers of ``memory``, after ``normalize``.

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
        self.given, self._notes = env, SimpleNamespace(memory=memory_of(self.model))
        own = self._notes.memory
        record_wrappers(self._notes, env)
        added = vars(self._notes).pop("memory")
        self.env = _WithoutRegisters(env, added) if added else env
        self.memory = {} if isinstance(self.model, Circuit) else own or added

    @property
    def is_stacked(self) -> bool:
        """Whether the observation is a stack of frames, which an export turns into registers."""
        return bool(self._notes.stack)

    def record(self, student: Any) -> None:
        """An environment that a ``Task`` made knows it. Of another, only the id and the arguments can be told."""
        vars(student.policy.controller).update(vars(self._notes))
        task, frames = getattr(self.given, "task", None), self._notes.frame_stack
        record = task.as_record() if isinstance(task, Task) else as_json(LiveRun(Path(), venv=self.given).task)
        if record:
            student.dwc_task = record | ({"frame_stack": frames} if frames > 1 else {})
