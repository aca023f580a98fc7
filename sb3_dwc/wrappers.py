"""Which wrappers stand between a policy and its plant. Of their code, the circuit holds only that of `Memory`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
from stable_baselines3.common import monitor, vec_env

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


def _memory_record(outermost: Any) -> dict[str, Any] | Exception:
    try:
        return outermost.get_wrapper_attr("memory_record")()
    except Exception as error:  # such as the environment's own, while it is probed
        return error


def _adopt_memory(record: dict[str, Any], outermost: Any) -> None:
    outermost.get_wrapper_attr("adopt_memory")(record)


def _kinds(record: dict[str, Any]) -> list[Any]:
    """What the registers remember, whatever their grids."""
    keys = ("kind", "sensor", "action", "steps", "shift")
    return [
        ([own.get(key) for key in keys], [one["sensor"] for one in own.get("addends", ())])
        for own in record["registers"]
    ]


def _shared_memory(controller: Any, env: vec_env.VecEnv, names: list[str]) -> dict[str, Any]:
    """Give all copies of the environment the same registers: the controller's own, if it has some already."""
    if after := [name for name in names[names.index(MEMORY) + 1 :] if not name.endswith(".VecNormalize")]:
        raise ValueError(
            f"{after[0].rpartition('.')[2]} stands between Memory and the policy, where no circuit could hold it. Put "
            "it inside Memory. For earlier frames, use Memory(env, history=N)."
        )
    records = ask_each(env, _memory_record)
    if error := next((record for record in records if isinstance(record, Exception)), None):
        raise error
    shared = controller.memory or records[0]
    if any(_kinds(record) != _kinds(shared) for record in records):
        raise ValueError(
            "This Memory has other registers than the model was trained with. Use Memory(env, like=model)."
        )
    if any(record != shared for record in records):
        ask_each(env, partial(_adopt_memory, shared))
    return shared


def record_wrappers(controller: Any, env: vec_env.VecEnv) -> None:
    """Note in a controller what it is trained behind, so that its zip knows."""
    outer, names = vec_wrappers(env), changing_wrappers(env)
    controller.memory = _shared_memory(controller, env, names) if MEMORY in names else {}
    controller.wrappers, controller.wrappers_known = [name for name in names if name != MEMORY], True
    controller.behind_vecnormalize = any(isinstance(w, vec_env.VecNormalize) and w.norm_obs for w in outer)
    controller.scaled_rewards = any(isinstance(w, vec_env.VecNormalize) and w.norm_reward for w in outer)
    controller.frame_stack = math.prod(w.stacked_obs.n_stack for w in outer if isinstance(w, vec_env.VecFrameStack))
