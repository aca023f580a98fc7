"""Loading any SB3 or sb3-contrib agent, with the statistics and wrappers that it was trained with."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from hw_export.errors import ExportError
from hw_export.sources.envs.fit import check_fit
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.live import LiveRun
from hw_export.sources.models.observations import joined, parts_of
from hw_export.sources.models.pickles import Untrusted, unpickle
from hw_export.sources.models.run_folder import Run, find_run
from hw_export.sources.models.saved_model import controller_vecnormalize
from hw_export.sources.models.saved_zip import SavedZip
from hw_export.sources.models.vecnormalize import Statistics, own_vecnormalize
from hw_export.sources.models.wrappers import MEMORY, class_name
from sb3_dwc.controller import find_controller
from sb3_dwc.custom_code import find_custom_code
from sb3_dwc.recall import Recall
from sb3_dwc.wrappers import memory_of

# The pickled attributes without which a model cannot act.
_ESSENTIAL = ("policy_class", "policy_kwargs", "observation_space", "action_space")
_NO_TRAINING: dict[str, Any] = {
    **dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "delta_std", "delta_std_schedule"), 0.0),
    **dict.fromkeys(("env", "seed", "tensorboard_log")),
    "replay_buffer_kwargs": {},
    "rollout_buffer_kwargs": {},
    "buffer_size": 1,
    "train_freq": 1,
    "optimize_memory_usage": False,
    "verbose": 0,
}


@dataclass(frozen=True)
class Agent:
    """A trained model that acts on raw observations. If it was trained behind `Memory`, that is in its state.

    :param model: For inference only: it has no environment, replay buffer or learning rate.
    :param vec_normalize: Frozen statistics, or None if the model saw raw observations. They cover one frame.
    """

    model: BaseAlgorithm
    vec_normalize: VecNormalize | None
    task: Task

    @cached_property
    def statistics(self) -> Statistics:
        """Those of ``vec_normalize``, in the shape of the model's observations."""
        return _statistics(self, "vec_normalize")

    @cached_property
    def recall(self) -> Recall | None:
        """What works out its registers, if it has any."""
        record = memory_of(self.model)
        return Recall.of(record, math.prod(self.model.action_space.shape or ())) if record else None

    @property
    def observation_space(self) -> Any:
        """That of the raw observations."""
        return self.recall.space if self.recall else self.model.observation_space

    @property
    def is_masked(self) -> bool:
        """Whether ``predict`` needs ``action_masks`` to act as in training."""
        return isinstance(self.model, sb3_contrib.MaskablePPO)

    def make_env(self, n_envs: int = 1, seed: int | None = None) -> VecEnv:
        """Make the environment with the run's arguments, wrappers and frame stacking. Its observations are raw."""
        return self.task.make_vec_env(n_envs, seed)

    def normalize(self, observation: Any) -> Any:
        """Map raw observations, with any registers, to what ``model`` and its critics take."""
        if self.vec_normalize is None:
            return observation
        if (frames := self.statistics.frames) == 1:
            return self.vec_normalize.normalize_obs(observation)
        # Frames were stacked after they were normalised, so those from before the episode's start stayed zeros.
        raw = {key: np.stack(np.split(part, frames, axis=-1)) for key, part in parts_of(observation).items()}
        scaled = parts_of(self.vec_normalize.normalize_obs(joined(raw)))
        for key, (mean, _) in self.statistics.moments.items():
            seen: Any = raw[key].any(axis=tuple(range(-mean.ndim, 0)), keepdims=True)
            seen[-1] = True
            scaled[key] *= seen
        return joined({key: np.concatenate(part, axis=-1) for key, part in scaled.items()})

    def driven(self, state: Any, actions: np.ndarray) -> Any:
        """Return the state after a step in which the plant got these actions."""
        return (self.recall.registers.driven(state[0], actions), state[1]) if self.recall and state[0] else state

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True, **masks: Any
    ) -> tuple[np.ndarray, Any]:
        """SB3's ``predict``, on raw observations. A MaskablePPO also takes ``action_masks``."""
        if not self.recall:
            return self.model.predict(self.normalize(observation), state, episode_start, deterministic, **masks)
        registers, own = state or (None, None)
        observation, registers = self.recall.resume(observation, registers, episode_start)
        actions, own = self.model.predict(self.normalize(observation), own, episode_start, deterministic, **masks)
        return actions, self.driven((registers, own), actions)


def load_agent(
    path: str | PathLike[str],
    env_id: str | None = None,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    vecnormalize: str | PathLike[str] | None = None,
    gym_packages: Sequence[str] = (),
    device: str = "cpu",
    trust: bool = False,
) -> Agent:
    """Load a zip or a Zoo run folder. A stock agent loads without any code in its files being run.

    :param env_id: By default, the environment of the Zoo run.
    :param env_kwargs: Laid over those of the run.
    :param vecnormalize: A ``VecNormalize`` file, for statistics that are not in a run folder.
    :param trust: Run the code that the files name: a policy class, wrappers or modules of your own.
    :raises ValueError: If the file is no model, or the model does not fit the environment.
    """
    run = find_run(path, vecnormalize, trust)
    return load_run(run, Task.of_run(run, env_id, env_kwargs, gym_packages), device)


def load_run(run: Run, task: Task, device: str = "cpu") -> Agent:
    saved = SavedZip(run.model)
    task = task.holding(frozenset([MEMORY])) if saved.memory else task
    task.wrap(task.make_bare()).close()  # First, since it imports the packages that the pickles may name.
    model = _load_model(saved, device, run.trusted)
    wrappers = run.wrappers if run.config or isinstance(run, LiveRun) else None
    if controller := find_controller(model):
        if lost := sorted({*controller.custom_code} - {*find_custom_code(model, controller)}):
            raise ExportError(f"{run.name} ran {lost[0]}, which a zip does not hold. Use the model itself, in Python.")
        wrappers = controller.wrappers if controller.wrappers_known else wrappers
        statistics = controller_vecnormalize(run, saved, controller)
    else:
        statistics = own_vecnormalize(run, saved, _was_normalized(run, saved, model.observation_space))
    folded = ["VecNormalize"] * bool(statistics) + ["Memory"] * bool(saved.memory)
    wrappers = wrappers and [name for name in wrappers if class_name(name) not in folded]
    agent = Agent(model, statistics, task)
    check_fit(run.name, agent.observation_space, model.action_space, wrappers, task)
    _statistics(agent, run.vecnormalize or f"The file beside {run.name}")
    return agent


def _statistics(agent: Agent, name: Any) -> Statistics:
    shapes = {key: part.shape for key, part in parts_of(agent.model.observation_space).items()}
    return Statistics.of(agent.vec_normalize).fitted(shapes, agent.task.frames, name)


def _was_normalized(run: Run, saved: SavedZip, space: Any) -> bool | None:
    """Under VecNormalize, SB3 saves the last observation twice: as the policy saw it, and raw. None if in doubt."""
    seen, raw = saved.last_observations
    if run.raw or run.config:
        return False if run.raw else run.normalizes_observations or None
    if "learning_starts" not in saved.data:
        return raw is not None or (None if seen is None else False)
    # Off-policy algorithms always keep both. Only a cast to float32, or a value out of bounds, gives VecNormalize away.
    for key, box in parts_of(space).items():
        with suppress(AttributeError, LookupError, ValueError):
            ours, own = parts_of(seen)[key], parts_of(raw)[key]
            if (ours.dtype, own.dtype) == ("f4", "f8") or _is_outside(ours, box) > _is_outside(own, box):
                return True
    return None


def _is_outside(values: np.ndarray, box: Any) -> bool:
    return bool(((values < box.low) | (values > box.high)).any())


def _number(content: bytes) -> Any:
    with suppress(Exception):  # A pickle that is not rebuilt can raise anything.
        return value.item() if isinstance(value := unpickle(content), np.generic) else None
    return None


def _load_model(saved: SavedZip, device: str, trusted: bool) -> BaseAlgorithm:
    name = saved.algorithm
    algorithm: type[BaseAlgorithm] = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    # Every pickle is replaced, so that SB3 runs none itself. Besides the essential ones, only numbers matter.
    replaced: dict[str, Any] = {}
    try:
        for key in saved.data:
            if (content := saved.pickled(key)) is not None:
                replaced[key] = unpickle(content, trusted) if key in _ESSENTIAL else _number(content)
        replaced |= deepcopy(_NO_TRAINING)
        options = replaced.setdefault("policy_kwargs", saved.policy_options)
        options.pop("sde_net_arch", None)  # SB3 dropped this option in 1.7.
        # Building a policy draws initial weights, which must not shift the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            model = algorithm.load(saved.path, device=device, custom_objects=replaced)
    except Untrusted as error:
        raise Untrusted(f"{saved.path} is not loaded: {error}. If you trust its code, add --trust.") from None
    except ImportError as error:
        raise ValueError(f"{saved.path} needs a module that is missing here ({error}). Install it.") from error
    except Exception as error:  # A damaged pickle or tensor file can raise anything.
        raise ValueError(f"{saved.path} cannot be loaded as {name}: {type(error).__name__}: {error}") from error
    model.policy.set_training_mode(False)
    return model
