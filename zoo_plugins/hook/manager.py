"""What the plugin changes in the Zoo's ``ExperimentManager``. Each function wraps the method of the same job."""

import functools
import importlib
import inspect
import io
import warnings
from collections import ChainMap
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from contextvars import ContextVar
from copy import copy, deepcopy
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import optuna
from gymnasium import spaces
from optuna.storages.journal import JournalFileBackend

from hw_export.errors import ExportError
from hw_export.sources.models.run_folder import find_run
from hw_export.sources.models.saved_zip import SavedZip
from hw_export.sources.models.wrappers import MEMORY, configured_wrappers, kind_of, with_memory
from zoo_plugins import hook
from zoo_plugins.hook import presets, samplers
from zoo_plugins.hook.fitting import fitted_to_task, fitted_to_zip

Hyperparams = dict[str, Any]

# The manager whose trial this thread is running: `--n-jobs` runs trials in threads.
_searching: ContextVar[Any] = ContextVar("searching", default=None)


def extend(zoo: ModuleType) -> None:
    """Install the wrappers in ``rl_zoo3.exp_manager``."""
    manager = zoo.ExperimentManager
    manager.__init__ = _wrap(manager.__init__, _choose_config)
    manager.read_hyperparameters = _wrap(manager.read_hyperparameters, _read_hyperparameters)
    manager.setup_experiment = _wrap(manager.setup_experiment, _pin_memory)
    manager.objective = _wrap(manager.objective, _objective)
    zoo.HYPERPARAMS_SAMPLER = _Samplers(zoo.HYPERPARAMS_SAMPLER)  # type: ignore[attr-defined]


def _wrap(stock: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(stock)
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return wrapper(stock, self, *args, **kwargs)

    return method


def _choose_config(stock: Callable[..., None], self: Any, *args: Any, **kwargs: Any) -> None:
    stock(self, *args, **kwargs)
    if not hook.is_wanted(self.args):
        return
    importlib.import_module("sb3_dwc")
    if inspect.signature(stock).bind(self, *args, **kwargs).arguments.get("config"):
        return
    if self.algo not in presets.ALGORITHMS:
        print(f"sb3-dwc: {self.algo} has no DWCPolicy, so this run uses the Zoo's own presets and a float policy.")
    elif self._is_atari:
        print("sb3-dwc: a DWC does not read images, so this run uses the Zoo's own presets and a float policy.")
    elif self.continue_training and not SavedZip(Path(self.trained_agent)).is_dwc:
        print("sb3-dwc: the trained agent is not a DWC, so this run uses the Zoo's own presets.")
    else:
        self.config = str(presets.preset_file(self.algo))


def _read_hyperparameters(stock: Callable[..., Any], self: Any) -> tuple[Hyperparams, Hyperparams]:
    if not hook.is_wanted(self.args):
        return stock(self)
    # Read the file alone first: the Zoo would let a trial or `-params` replace all of its policy_kwargs.
    bare = copy(self)
    bare.custom_hyperparams = bare.trial_id = None
    with redirect_stdout(io.StringIO()):
        hyperparams, _ = stock(bare)
    given = self.custom_hyperparams or {}
    if not presets.is_dwc(hyperparams.get("policy")) and not presets.is_dwc(given.get("policy")):
        return stock(self)

    trial = _load_trial(self) if self.storage and self.study_name and self.trial_id is not None else {}
    changed = presets.overlay(presets.overlay(hyperparams, trial), given)
    env_kwargs = self.env_kwargs or changed.get("env_kwargs") or {}
    if self.continue_training:
        _describe_trained_agent(self, changed)
        changed = fitted_to_zip(changed, SavedZip(Path(self.trained_agent)), self.env_name.gym_id, env_kwargs)
    changed = fitted_to_task(self.algo, changed, self.env_name.gym_id, env_kwargs)
    # The Zoo reads the file again and applies the merged result as if the user had typed it.
    self.custom_hyperparams, trial_id, self.trial_id = changed, self.trial_id, None
    try:
        hyperparams, saved = stock(self)
    finally:
        self.custom_hyperparams, self.trial_id = given, trial_id
    if presets.is_dwc(saved.get("policy")):
        self._dwc_config = dict(saved)
    return hyperparams, saved


def _pin_memory(stock: Callable[..., Any], self: Any) -> Any:
    """Write the grids of a `Memory` into config.yml, so that `enjoy` plays on those of training and probes nothing."""
    prepared = stock(self)
    if prepared and MEMORY in map(kind_of, configured_wrappers(prepared[1])):
        from sb3_dwc.remembering import note_memory

        if record := note_memory(prepared[0]):
            prepared[1].update(with_memory(prepared[1], record))
            with redirect_stdout(io.StringIO()):
                self._save_config(prepared[1])
    return prepared


def _load_trial(self: Any) -> Hyperparams:
    storage = self.storage
    if storage.endswith(".log"):
        storage = optuna.storages.JournalStorage(JournalFileBackend(storage))
    trials = optuna.load_study(storage=storage, study_name=self.study_name).trials
    if not -len(trials) <= self.trial_id < len(trials):
        raise ValueError(f"The study {self.study_name} has trials 0 to {len(trials) - 1}, not {self.trial_id}.")
    print(f"Loading trial {self.trial_id} of {self.study_name}")
    sampled = trials[self.trial_id].user_attrs.get(samplers.TRIAL_ATTRIBUTE)
    return deepcopy(sampled) if sampled else self.load_trial(self.storage, self.study_name, self.trial_id)


def _describe_trained_agent(self: Any, hyperparams: Hyperparams) -> None:
    """Make the run's config.yml state the circuit that goes on training, which is the zip's and not the preset's."""
    agent = Path(self.trained_agent)
    if "policy_kwargs" in (self.custom_hyperparams or {}):
        warnings.warn(f"policy_kwargs is ignored: --trained-agent takes the whole policy from {agent}.", stacklevel=2)
    hyperparams["policy_kwargs"] = SavedZip(agent).policy_options
    config: Hyperparams = {}
    with suppress(ExportError):
        config = dict((run := find_run(agent)).config)
        if run.normalizes_observations and run.paired is False:
            warnings.warn(
                f"{agent.name} is an earlier checkpoint, and the Zoo gives it the run's last VecNormalize statistics. "
                "It acts otherwise at first, and then learns under those.",
                stacklevel=2,
            )
    # Critics that learnt raw rewards would have to learn every value again under the preset's scaling.
    is_preset = self.algo == "sac" and self.config == str(presets.preset_file(self.algo))
    if is_preset and not config.get("normalize") and "normalize" not in (self.custom_hyperparams or {}):
        hyperparams["normalize"] = False


def _objective(stock: Callable[..., float], self: Any, trial: optuna.Trial) -> float:
    token = _searching.set(self if hasattr(self, "_dwc_config") else None)
    try:
        return stock(self, trial)
    finally:
        _searching.reset(token)


class _Samplers(ChainMap):
    """The Zoo's table of samplers, which answers with the DWC's during a DWC's trial."""

    def __getitem__(self, algo: str) -> Callable[..., Hyperparams]:
        manager = _searching.get()
        if manager is None:
            return super().__getitem__(algo)
        registered = self.maps[0].get(algo)
        is_users = registered is not None and getattr(registered, "__module__", None) != "rl_zoo3.hyperparams_opt"
        return functools.partial(_sample, manager, registered if is_users else None)


def _sample(
    manager: Any, users_sampler: Callable[..., Hyperparams] | None, trial: optuna.Trial, *args: Any
) -> Hyperparams:
    if users_sampler is not None:
        sampled = dict(users_sampler(trial, *args))
    else:
        sampled = deepcopy(samplers.sample(trial, manager.algo, manager._dwc_config, manager.custom_hyperparams))
        sampled = manager._preprocess_schedules(sampled)
        if "noise_std" in sampled:
            env = SimpleNamespace(action_space=spaces.Box(-1, 1, (manager.n_actions,)))
            sampled = manager._preprocess_action_noise(sampled, {}, env)
    options = {**presets.policy_options(manager._hyperparams), **presets.policy_options(sampled)}
    return {**sampled, "policy_kwargs": options}
