"""Making the name "DWCPolicy" work with the stock algorithm classes."""

import functools
import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from gymnasium import spaces
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from sb3_dwc import divergence
from sb3_dwc.controller import Controller, find_controller
from sb3_dwc.custom_code import find_custom_code
from sb3_dwc.fused.plan import find_update, reconsider, report
from sb3_dwc.monitor import ChangeMonitor
from sb3_dwc.policies.base import DWCPolicyBase
from sb3_dwc.policies.on_policy import ActorCriticDWCPolicy
from sb3_dwc.policies.sac import CrossQDWCPolicy, SACDWCPolicy, TQCDWCPolicy
from sb3_dwc.policies.td3 import TD3DWCPolicy
from sb3_dwc.refinement.update import Refiner
from sb3_dwc.remembering import follow_memory
from sb3_dwc.wrappers import record_wrappers, vec_wrappers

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
    RecurrentPPO: "a circuit cannot hold an LSTM (sb3_dwc.Memory gives it registers)",
    MaskablePPO: "the circuit has no input for an action mask",
    DQN: "it acts on a Q-network, and a DWC is an actor",
    QRDQN: "it acts on a Q-network, and a DWC is an actor",
}
_monitors: WeakKeyDictionary[BaseAlgorithm, ChangeMonitor] = WeakKeyDictionary()
_refiners: WeakKeyDictionary[BaseAlgorithm, Refiner] = WeakKeyDictionary()


def _refusal(algorithm: str, cause: str) -> Callable[..., None]:
    def refuse(*_: Any, **__: Any) -> None:
        raise ValueError(f"DWCPolicy does not support {algorithm}: {cause}. Use PPO or A2C.")

    return refuse


def _check_units(model: Any, controller: Controller) -> None:
    """Sums that are given, or were made for a budget, are in the units of the sensors that they were made for."""
    is_normalised = any(isinstance(wrapper, VecNormalize) and wrapper.norm_obs for wrapper in vec_wrappers(model.env))
    if is_normalised and not controller.behind_vecnormalize and isinstance(controller.architecture.sums, list | dict):
        raise ValueError(
            "This policy's sums weigh the sensors in their own units, and VecNormalize would turn them into other "
            "sums. Set norm_obs=False: the policy normalises observations itself."
        )


def _start_learning(model: Any, controller: Controller, stock: Callable[[], Any]) -> Any:
    controller.refuse_direct_paths()
    if isinstance(model, OffPolicyAlgorithm):
        divergence.check_bounds(model.action_space)
    had_scaled_rewards = controller.scaled_rewards and model._n_updates
    if model.env is not None:
        _check_units(model, controller)
        record_wrappers(controller, model.env)
    if had_scaled_rewards and not controller.scaled_rewards:
        warnings.warn(
            "This model's critics learnt rewards that VecNormalize had scaled, and now get raw ones. To go on as "
            f"before, give it VecNormalize(env, norm_obs=False, gamma={model.gamma}).",
            stacklevel=2,
        )
    controller.catch_up()
    for module in model.policy.modules():
        if isinstance(module, DWCPolicyBase):
            module.attach_step_hooks()
    reconsider(model)
    _monitors[model] = ChangeMonitor(controller)
    return stock()


def _learn(model: Any, controller: Controller, stock: Callable[[], Any]) -> Any:
    try:
        result = stock()
        report(model)
        controller.normalizer.check()
        return result
    except divergence.Diverged as error:
        error.args = (f"{error} {divergence.cause(model)}",)
        raise


def _sample_action(_: Any, __: Controller, stock: Callable[[], Any]) -> Any:
    actions = stock()
    divergence.check_actions(actions[0])
    return actions


def _update_rates(model: Any, _: Controller, stock: Callable[[], Any]) -> Any:
    # The last rollout may pass the total of steps, where a linear schedule is negative. A zip keeps that progress.
    model._current_progress_remaining = max(model._current_progress_remaining, 0.0)
    return stock()


def _dump_logs(model: Any, _: Controller, stock: Callable[[], Any]) -> Any:
    report(model)
    if model in _monitors:
        _monitors[model].record(model.logger)
    return stock()


def _save(model: Any, controller: Controller, stock: Callable[[], Any]) -> Any:
    """Bring the controller's description up to date with what ``predict`` does now."""
    space, built = getattr(model.policy, "action_space", None), controller.action_space
    if isinstance(space, spaces.Box) and isinstance(built, spaces.Box) and space.shape == built.shape:
        controller.action_space = space
    is_recorded = controller.wrappers_known or controller.behind_vecnormalize or model.num_timesteps
    if model.env is not None and not is_recorded:  # as after cloning, with no call of `learn`
        record_wrappers(controller, model.env)
    controller.custom_code = find_custom_code(model, controller)
    return stock()


def _extend(owner: type, name: str, extension: Callable[[Any, Controller, Callable[[], Any]], Any]) -> None:
    """SB3 shows a policy neither its environment, its logger nor its buffer, so a few methods do more for a DWC."""
    method = getattr(owner, name)

    @functools.wraps(method)
    def extended(model: Any, *args: Any, **kwargs: Any) -> Any:
        stock, controller = functools.partial(method, model, *args, **kwargs), find_controller(model)
        return stock() if controller is None else extension(model, controller, stock)

    setattr(owner, name, extended)


def _refits(model: Any) -> bool:
    return bool(getattr(model.policy, "refit_interval", 0))


def _offer_updates() -> None:
    stock_train = SAC.train

    @functools.wraps(stock_train)
    def train(model: Any, gradient_steps: int, batch_size: int = 64) -> None:
        if _refits(model):
            if model not in _refiners:
                _refiners[model] = Refiner(model)
            _refiners[model].train(model, gradient_steps, batch_size)
        elif update := find_update(model):
            update.train(model, gradient_steps, batch_size)
        else:
            stock_train(model, gradient_steps, batch_size)

    @functools.wraps(SAC._sample_action)
    def sample_action(model: Any, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> Any:
        if _refits(model):  # The critics are to judge this circuit, so it drives the warm-up too.
            learning_starts = 0
        if (
            model.num_timesteps >= learning_starts
            and (update := find_update(model, to_act=True))
            and update.can_act(model)
        ):
            return update.sample_action(model, action_noise)
        report(model)
        return super(SAC, model)._sample_action(learning_starts, action_noise, n_envs)

    SAC.train, SAC._sample_action = train, sample_action  # type: ignore[assignment, method-assign]


def register() -> None:
    if "DWCPolicy" in SAC.policy_aliases:
        return
    for algorithm, policy in _POLICIES.items():
        algorithm.policy_aliases["DWCPolicy"] = policy
    for algorithm, cause in _REFUSALS.items():
        algorithm.policy_aliases["DWCPolicy"] = _refusal(algorithm.__name__, cause)
    follow_memory()  # first, so that it runs once a DWC has recorded its wrappers
    _extend(BaseAlgorithm, "_setup_learn", _start_learning)
    _extend(BaseAlgorithm, "_update_learning_rate", _update_rates)
    _extend(BaseAlgorithm, "save", _save)
    _extend(OffPolicyAlgorithm, "_sample_action", _sample_action)
    for family in OffPolicyAlgorithm, OnPolicyAlgorithm:
        _extend(family, "learn", _learn)
        _extend(family, "dump_logs", _dump_logs)
    _offer_updates()
