"""Making the name "DWCPolicy" work with the stock algorithm classes."""

import functools
import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from sb3_dwc.controller import find_controller
from sb3_dwc.fused import update as fused
from sb3_dwc.monitor import ChangeMonitor
from sb3_dwc.policies.base import DWCPolicyBase
from sb3_dwc.policies.on_policy import ActorCriticDWCPolicy
from sb3_dwc.policies.sac import CrossQDWCPolicy, SACDWCPolicy, TQCDWCPolicy
from sb3_dwc.policies.td3 import TD3DWCPolicy
from sb3_dwc.wrappers import changing_wrappers, vec_wrappers

# DDPG inherits TD3's names.
_POLICIES: dict[Any, type[DWCPolicyBase]] = {
    SAC: SACDWCPolicy,
    TQC: TQCDWCPolicy,
    CrossQ: CrossQDWCPolicy,
    TD3: TD3DWCPolicy,
    PPO: ActorCriticDWCPolicy,
    A2C: ActorCriticDWCPolicy,
}
_REFUSALS: dict[Any, str] = {
    TRPO: "it needs second derivatives, which lookup tables do not have",
    ARS: "it perturbs a flat weight vector, which leaves the wiring and the statistics untrained",
    RecurrentPPO: "a DWC has no memory (VecFrameStack gives it a history)",
    MaskablePPO: "the circuit has no input for an action mask",
    DQN: "it acts on a Q-network, and a DWC is an actor",
    QRDQN: "it acts on a Q-network, and a DWC is an actor",
}
_monitors: WeakKeyDictionary[BaseAlgorithm, ChangeMonitor] = WeakKeyDictionary()


def _refusal(algorithm: str, cause: str) -> Callable[..., None]:
    def refuse(*_: Any, **__: Any) -> None:
        raise ValueError(f"DWCPolicy does not support {algorithm}: {cause}. Use PPO or A2C.")

    return refuse


def _start_learning(model: Any) -> None:
    controller = model.policy.controller
    if model.env is not None:
        outer = vec_wrappers(model.env)
        controller.wrappers, controller.wrappers_known = changing_wrappers(model.env), True
        controller.behind_vecnormalize = any(isinstance(env, VecNormalize) and env.norm_obs for env in outer)
        controller.frame_stack = math.prod(env.stacked_obs.n_stack for env in outer if isinstance(env, VecFrameStack))
    _monitors[model] = ChangeMonitor(controller)


def _record(model: Any) -> None:
    if model in _monitors:
        _monitors[model].record(model.logger)


def _run_before(owner: type, name: str, action: Callable[[Any], None]) -> None:
    """SB3 shows a policy neither its environment nor its logger, so two methods get a preface for DWC models."""
    method = getattr(owner, name)

    @functools.wraps(method)
    def prefaced(model: Any, *args: Any, **kwargs: Any) -> Any:
        if find_controller(model) is not None:
            action(model)
        return method(model, *args, **kwargs)

    setattr(owner, name, prefaced)


def _offer_fused_update() -> None:
    stock = SAC.train

    @functools.wraps(stock)
    def train(model: Any, gradient_steps: int, batch_size: int = 64) -> None:
        if getattr(model.policy, "fused_update", False) and fused.applies(model, batch_size):
            fused.train(model, gradient_steps, batch_size)
        else:
            stock(model, gradient_steps, batch_size)

    SAC.train = train  # type: ignore[assignment, method-assign]


def register() -> None:
    if "DWCPolicy" in SAC.policy_aliases:
        return
    for algorithm, policy in _POLICIES.items():
        algorithm.policy_aliases["DWCPolicy"] = policy
    for algorithm, cause in _REFUSALS.items():
        algorithm.policy_aliases["DWCPolicy"] = _refusal(algorithm.__name__, cause)
    _run_before(BaseAlgorithm, "_setup_learn", _start_learning)
    _run_before(OffPolicyAlgorithm, "dump_logs", _record)
    _run_before(OnPolicyAlgorithm, "dump_logs", _record)
    _offer_fused_update()
