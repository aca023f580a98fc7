"""Whether a model gets the fused update. The answer and the update are kept until the model's structure changes."""

import warnings
from itertools import chain, islice
from operator import attrgetter, is_
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch as th
from torch import nn
from torch.utils.hooks import RemovableHandle

from sb3_dwc.fused.conditions import is_faster, unmet_need
from sb3_dwc.fused.stand_in import StandIn
from sb3_dwc.fused.update import Update
from sb3_dwc.kernels.adam import VARIANTS

_PARTS = attrgetter(
    *("policy", "actor", "critic", "critic_target", "actor.optimizer", "critic.optimizer", "ent_coef_optimizer"),
    *(
        "log_ent_coef",
        "use_sde",
        "policy.architecture.kernels",
        "policy.fused_update",
        "policy.refit_interval",
        "predict.__class__",
        "__class__",
    ),
)
_REQUIRES_GRAD = attrgetter("requires_grad")


class _Structure:
    """Which objects some modules and optimisers are made of, but not the values in their tensors.

    A callback may load, freeze, hook or replace anything between two steps. Walking the modules to find out would
    take longer than a small step, so this keeps flat lists that are compared without a loop in Python.
    """

    def __init__(self, model: Any, modules: list[nn.Module], optimizers: list[th.optim.Optimizer]) -> None:
        self._modules, self._optimizers = modules, optimizers
        states = [state for optimizer in optimizers for state in optimizer.state.values()]
        tables = [table for m in modules for table in (m._modules, m._parameters, m._buffers) if table]
        self._tables: list[Any] = [*tables, *(optimizer.state for optimizer in optimizers), *states]
        self._attributes = [vars(owner) for owner in (*modules, *optimizers)]
        # Memory moves when `.data` is assigned or a tensor goes to another process. One state speaks for its optimiser.
        firsts = [state for optimizer in optimizers for state in islice(optimizer.state.values(), 1)]
        self._tensors = [item for table in (*tables, *firsts) for item in table.values() if isinstance(item, th.Tensor)]
        self._parameters = [tensor for tensor in self._tensors if isinstance(tensor, nn.Parameter)]
        stepping = [model.critic.optimizer] if optimizers and model.policy.refit_interval else optimizers
        self._unstarted = not all(optimizer.state for optimizer in stepping)
        self._objects, self._numbers = self._read(model)

    def _read(self, model: Any) -> tuple[list[Any], list[Any]]:
        objects = [*_PARTS(model), *map(type, self._modules), *chain.from_iterable(map(dict.values, self._tables))]
        objects += map(_REQUIRES_GRAD, self._parameters)
        for optimizer in self._optimizers:
            objects.append(optimizer.state)
            for group in optimizer.param_groups:
                objects += [*group["params"], *map(group.get, VARIANTS)]
        # Torch numbers all hooks, whatever they are on.
        numbers = [len(objects), RemovableHandle.next_id, *map(len, self._attributes)]
        if self._unstarted:  # the first step makes the states, and clearing them afterwards would look like no change
            numbers.append(model._n_updates)
        return objects, [*numbers, *map(th.Tensor.data_ptr, self._tensors)]

    def describes(self, model: Any) -> bool:
        objects, numbers = self._read(model)
        return numbers == self._numbers and all(map(is_, objects, self._objects))


class _Plan(NamedTuple):
    update: StandIn | None
    acting: _Structure
    training: _Structure


_plans: WeakKeyDictionary[Any, _Plan] = WeakKeyDictionary()


def _make_update(model: Any) -> StandIn:
    if model.device.type == "cpu":
        return Update(model)
    from sb3_dwc.gpu.update import CardUpdate

    return CardUpdate(model)


def _make_plan(model: Any) -> _Plan:
    unmet = unmet_need(model)
    if unmet and model.policy.fused_update:
        warnings.warn(
            f"fused_update needs {unmet}, so SB3's own, slower update runs. Leave the option out to silence this.",
            stacklevel=2,
        )
    update = _make_update(model) if not unmet and (model.policy.fused_update or is_faster(model)) else None
    actor = [model.policy, *model.actor.modules()]
    everything = [*dict.fromkeys([*actor, *model.critic.modules(), *model.critic_target.modules()])]
    optimizers = list(filter(None, (model.actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer)))
    return _Plan(update, _Structure(model, actor, []), _Structure(model, everything, optimizers))


def find_update(model: Any, to_act: bool = False) -> StandIn | None:
    """The fused update for a SAC model, or None where SB3's own code must run.

    :param to_act: Only its actor will be used, so the rest need not be checked.
    """
    if getattr(model.policy, "fused_update", False) is False:
        return None
    plan = _plans.get(model)
    if plan is None or not (plan.acting if to_act else plan.training).describes(model):
        report(model)
        plan = _plans[model] = _make_plan(model)
    return plan.update


def report(model: Any) -> None:
    """See ``StandIn.report``."""
    if (plan := _plans.get(model)) and plan.update:
        plan.update.report(model)


def reconsider(model: Any) -> None:
    """Forget a refusal. Its cause may be gone with no trace in the structure, as when a hook is removed."""
    if model in _plans and _plans[model].update is None:
        del _plans[model]
