"""Which wrappers stand between a policy and its plant. A circuit can hold `Memory`, or one frame stack."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from stable_baselines3.common import monitor, vec_env

from sb3_dwc.controller import find_controller

# These step or reset in their own way, but pass observations and actions on as they are.
_PASSIVE = {
    f"{cls.__module__}.{cls.__qualname__}"
    for cls in (
        *(gym.Env, gym.Wrapper, gym.RewardWrapper, monitor.Monitor),
        *(gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, gym.wrappers.Autoreset),
        *(gym.wrappers.RecordEpisodeStatistics, gym.wrappers.NormalizeReward),
        *(gym.wrappers.RecordVideo, gym.wrappers.RenderCollection, gym.wrappers.HumanRendering),
        *(vec_env.VecEnv, vec_env.VecEnvWrapper, vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder),
    )
} | {
    "gymnasium.wrappers.common.TimeLimit",  # by name, since importing the Zoo replaces the attribute
    "rl_zoo3.gym_patches.PatchedTimeLimit",
    "rl_zoo3.wrappers.TruncatedOnSuccessWrapper",
    "rl_zoo3.wrappers.DelayedRewardWrapper",
}
MEMORY = "sb3_dwc.memory.wrapper.Memory"
ZIP_ENTRY = "dwc_memory"  # the attribute of a model that records its registers
_METHODS = {"step", "step_async", "step_wait", "reset", "observation", "action", "normalize_obs", "_normalize_obs"}


def _dotted(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _name(wrapper: Any) -> str | None:
    """Name a wrapper unless all of its stepping is known to be passive. Unknown code counts as a change."""
    acting = [cls for cls in type(wrapper).__mro__ if _METHODS & vars(cls).keys() and _dotted(cls) not in _PASSIVE]
    if _METHODS & vars(wrapper).keys():
        return _dotted(type(wrapper))
    if not acting or (acting == [vec_env.VecNormalize] and not wrapper.norm_obs):
        return None
    # A subclass that adds no stepping of its own can be folded in as its parent is.
    if list(map(_dotted, acting)) == [MEMORY]:
        return MEMORY
    return _dotted(acting[0] if acting in ([vec_env.VecNormalize], [vec_env.VecFrameStack]) else type(wrapper))


def is_passive(wrapper: Any) -> bool:
    return _name(wrapper) is None


def _gym_wrappers(env: Any) -> list[str | None]:
    return [*_gym_wrappers(env.env), _name(env)] if isinstance(env, gym.Wrapper) else []


@dataclass
class _Visit:
    """Stands in for the class in ``env_is_wrapped``, the one call that shows us an environment in another process."""

    question: Callable[[gym.Wrapper], Any]

    def __instancecheck__(self, outermost: Any) -> bool:
        outermost.dwc_answer = None
        with suppress(Exception):
            outermost.dwc_answer = cloudpickle.dumps(self.question(outermost))
        return True


def ask_each(env: Any, question: Callable[[gym.Wrapper], Any]) -> list[Any]:
    """Call a function on each wrapped environment of a VecEnv, and return the answers of those that give one.

    Fetching an environment or its spec instead would pickle it, and a failure there ends the worker.
    """
    with suppress(Exception):  # It may be absent or closed, and a simulator's own VecEnv need not answer these calls.
        wrapped = [i for i, yes in enumerate(env.env_is_wrapped(_Visit(question))) if yes]
        return [cloudpickle.loads(answer) for answer in env.get_attr("dwc_answer", wrapped) if answer]
    return []


def vec_wrappers(env: Any) -> list[Any]:
    """The VecEnv wrappers of ``env``, innermost first."""
    return [*vec_wrappers(env.venv), env] if isinstance(env, vec_env.VecEnvWrapper) else []


def changing_wrappers(env: vec_env.VecEnv) -> list[str]:
    """The dotted class names of the wrappers that may change observations or actions, innermost first."""
    names: list[str | None] = []
    for found in ask_each(env, _gym_wrappers):
        names += [name for name in found if name not in names]
    return [name for name in (*names, *map(_name, vec_wrappers(env))) if name]


def memory_of(model: Any) -> Mapping[str, Any]:
    """The record of the registers that a model was trained behind. It is empty if there were none."""
    return controller.memory if (controller := find_controller(model)) else getattr(model, ZIP_ENTRY, {})


def _call(name: str, arguments: tuple[Any, ...], outermost: Any) -> Any:
    try:
        return outermost.get_wrapper_attr(name)(*arguments)
    except Exception as error:  # such as the environment's own, while it is probed
        return error


def _call_each(env: vec_env.VecEnv, name: str, *arguments: Any) -> list[Any]:
    answers = ask_each(env, partial(_call, name, arguments))
    if error := next((answer for answer in answers if isinstance(answer, Exception)), None):
        raise error
    return answers


def share_memory(record: Mapping[str, Any], env: vec_env.VecEnv) -> Mapping[str, Any]:
    """Give all copies of the environment the same registers, and return them: those of ``record``, unless it is empty.

    Each finds its own grids otherwise, which differ where the plant does not repeat itself for a seed.
    """
    shared = record or _call_each(env, "memory_record")[0]
    _call_each(env, "adopt_memory", shared)
    return shared


def after_memory(names: list[str]) -> list[str]:
    """Those of the wrappers that stand between `Memory` and the policy, and that cannot be folded in."""
    return [name for name in names[names.index(MEMORY) + 1 :] if name != _dotted(vec_env.VecNormalize)]


def _gym_stack(layer: Any) -> dict[str, Any]:
    while type(layer) is not gym.wrappers.FrameStackObservation:
        layer = layer.env
    start: Any = "first"
    if layer.padding_type != "reset":
        space, padding = layer.observation_space, layer.padding_value
        parts = [padding[key] for key in space] if isinstance(space, gym.spaces.Dict) else [padding]
        start = np.concatenate([np.tile(np.ravel(part), layer.stack_size) for part in parts], dtype=float).tolist()
    return {"frames": int(layer.stack_size), "new_axis": True, "start": start}


def _stack(env: vec_env.VecEnv, names: list[str]) -> dict[str, Any]:
    """Describe the frame stack that the policy reads, if it reads one, as ``hw_export`` takes it."""
    last = next((name for name in reversed(names) if name != _dotted(vec_env.VecNormalize)), None)
    if last == _dotted(gym.wrappers.FrameStackObservation):
        return next(iter(ask_each(env, _gym_stack)), {})
    if last != _dotted(vec_env.VecFrameStack):
        return {}
    stacked = [own for own in vec_wrappers(env) if isinstance(own, vec_env.VecFrameStack)][-1].stacked_obs
    parts = getattr(stacked, "sub_stacked_observations", {None: stacked})
    return {"frames": int(stacked.n_stack), "first": [key for key, part in parts.items() if part.channels_first]}


def record_wrappers(controller: Any, env: vec_env.VecEnv) -> None:
    """Note in a controller what it is trained behind, so that its zip knows."""
    outer, names = vec_wrappers(env), changing_wrappers(env)
    if MEMORY in names and (after := after_memory(names)):
        raise ValueError(
            f"{after[0].rpartition('.')[2]} stands between Memory and the policy, where no circuit could hold it. Put "
            "it inside Memory. For earlier frames, use Memory(env, history=N)."
        )
    controller.memory = share_memory(controller.memory, env) if MEMORY in names else {}
    controller.wrappers, controller.wrappers_known = [name for name in names if name != MEMORY], True
    controller.behind_vecnormalize = any(isinstance(w, vec_env.VecNormalize) and w.norm_obs for w in outer)
    controller.scaled_rewards = any(isinstance(w, vec_env.VecNormalize) and w.norm_reward for w in outer)
    controller.frame_stack = math.prod(w.stacked_obs.n_stack for w in outer if isinstance(w, vec_env.VecFrameStack))
    controller.stack = _stack(env, names)
