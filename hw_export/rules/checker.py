"""From a model, its rules and its states to the answers of ``sb3-dwc check``."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hw_export.circuit import FLOAT32_MAX, Circuit, Register
from hw_export.circuit.memory import LastAction
from hw_export.circuit.parts import finite
from hw_export.errors import ExportError
from hw_export.folder.exported import Exported
from hw_export.rules.changes.verdicts import decide_changes
from hw_export.rules.claim import Claim, claim_of
from hw_export.rules.device import Device
from hw_export.rules.moves import Move, with_register_errors, worst_moves
from hw_export.rules.names import Names
from hw_export.rules.region import Region
from hw_export.rules.rules_file import RulesSource, read_rules
from hw_export.rules.states_file import read_states
from hw_export.rules.verdicts import Result, decide
from hw_export.rules.vnnlib import is_vnnlib, read_property
from hw_export.sources.envs.cautions import recorded_wrappers
from hw_export.sources.envs.rollouts import collect_readings, rollout_states, task_of
from hw_export.sources.models.load import Source, load_source

TIME_LIMIT = 30.0
ROLLOUT_STATES = 200


class Checker:
    """A model, opened once, and its states. ``check`` describes the arguments."""

    def __init__(
        self,
        model: Source,
        env: str | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        gym_packages: Sequence[str] = (),
        observations: Any = None,
        vecnormalize: str | PathLike[str] | None = None,
        trust: bool = False,
    ) -> None:
        if env is not None and observations is not None:
            raise ExportError("Both an environment and recorded states are given. Give one.")
        exported = Exported.find(model)
        circuit, saved = load_source(exported.intact().circuit if exported else model, vecnormalize)
        self.circuit, self._device = circuit, Device(circuit, exported.interface if exported else None)
        self.saved, self.exported = saved, exported
        document = exported.document if exported else {}
        self.safe_action: list[float] | None = (document.get("shell") or {}).get("safe_action")
        self.overridden: list[str] = document.get("options", {}).get("safe_overrides") or []
        self.wrappers = (*recorded_wrappers(circuit), *["VecFrameStack"] * bool(circuit.metadata.get("frame_stack")))
        self.interface, self.names = self._device.interface, Names(circuit, self._device.interface)
        self._played, self._states = env is not None, None if observations is None else self._flat(observations)
        self.has_memory = bool(circuit.registers)

        self._follows = np.arange(0 if self._states is None else len(self._states)) > 0

        def play() -> list[np.ndarray]:
            if env is None:
                rollout_states(circuit, saved, env, env_kwargs, gym_packages, trust)  # refuses the options of --env
                return []
            return collect_readings(circuit, task_of(circuit, saved, env, env_kwargs, gym_packages, trust=trust))

        self._play = play

    def results(
        self,
        rules: RulesSource,
        time_limit: float = TIME_LIMIT,
        exact_bounds: bool = True,
        safe_action: bool = True,
        beside_plant: bool = False,
    ) -> Iterator[Result]:
        """Read all the rules at once, and then decide them one by one. ``read_rules`` describes ``beside_plant``."""
        _check_time(time_limit)
        if not (claims := self._claims(rules, beside_plant)):
            return iter(())
        states = self._real_states()

        def result(claim: Claim) -> Result:
            if claim.changes:
                found = decide_changes(claim, self._device, states, self._follows, time_limit, exact_bounds)
            else:
                found = decide(claim, self._device, states, time_limit, exact_bounds)
            unsafe = found.safe_action and safe_action and claim.name not in self.overridden
            return replace(found, verdict="violated" if unsafe else found.verdict, wrappers=self.wrappers)

        return map(result, claims)

    def moves(self, error: float | Mapping[str | int, float], time_limit: float = TIME_LIMIT) -> list[Move]:
        _check_time(time_limit)
        errors, states = with_register_errors(self.circuit, self._errors(error)), self._real_states()
        if not len(states):
            raise ExportError("Sensitivity is measured around states. Give --env, or --states with a file of them.")
        if self._played and len(states) > ROLLOUT_STATES:
            states = states[np.linspace(0, len(states) - 1, ROLLOUT_STATES).astype(int)]
        moves = worst_moves(self._device, self.names.actions.names, states, errors, time_limit)
        return [replace(move, wrappers=self.wrappers) for move in moves]

    def _claims(self, rules: RulesSource, beside_plant: bool) -> list[Claim]:
        if isinstance(rules, str | PathLike) and is_vnnlib(Path(rules)):
            return [read_property(Path(rules), self.circuit)]
        read = read_rules(rules, self.circuit, self.interface, beside_plant)
        return [claim_of(rule, self._device, self.names.actions.names, self.safe_action) for rule in read]

    def _real_states(self) -> np.ndarray:
        if self._states is None:
            episodes = [np.zeros((0, len(self.circuit.readings))), *self._play()]
            states, follows = np.concatenate(episodes), np.concatenate([np.arange(len(own)) > 0 for own in episodes])
            known = np.isfinite(states).all(axis=1)
            self._states, self._follows = states[known], (follows & np.roll(known, 1))[known]
        return self._states

    def _flat(self, observations: Any) -> np.ndarray:
        circuit, where = self.circuit, "The observations"
        if isinstance(observations, str | PathLike):
            states, where = read_states(Path(observations), self.names.ports), f"The states of {observations}"
        elif not isinstance(observations, Mapping) and np.shape(observations)[1:] in (
            (len(circuit.sensors),),
            (len(circuit.readings),),
        ):
            states = np.asarray(observations, dtype=np.float64)
        else:
            states = circuit.flatten(observations)[0].astype(np.float64)
        if not len(states):
            raise ExportError(f"{where} are empty. Give one or more.")
        if states.shape[1] < len(circuit.readings):
            states = np.hstack([states, _remembered(circuit, states)])
        # A NaN lies in no range, and equals nothing.
        if len(wrong := np.argwhere(Region.of(circuit).clip(states) != states)):
            row, sensor = wrong[0].tolist()
            raise ExportError(
                f"{where} have {states[row, sensor]:g} for {self.names.sensors.names[sensor]} in state {row + 1}, "
                "which that sensor cannot be. Leave the state out."
            )
        return states

    def _errors(self, error: float | Mapping[str | int, float]) -> np.ndarray:
        sensors = self.circuit.readings
        for amount in error.values() if isinstance(error, Mapping) else [error]:
            if not isinstance(amount, Real) or not 0 <= float(amount) < FLOAT32_MAX:
                raise ExportError(f"A sensor's error is {amount!r}. Give a number of 0 or more, such as 0.05.")
        if not isinstance(error, Mapping):
            return np.array([0.0 if own.integer or isinstance(own, Register) else error * own.std for own in sensors])
        errors: dict[int, float] = {}
        for key, amount in error.items():
            if (index := self.names.sensors.index(str(key), "The errors")) in errors:
                raise ExportError(f"The errors give {key!r} twice. Keep one.")
            errors[index] = amount
        return np.array([errors.get(index, 0.0) for index in range(len(sensors))])


def check(
    model: Source,
    rules: RulesSource,
    *,
    env: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    gym_packages: Sequence[str] = (),
    observations: Any = None,
    vecnormalize: str | PathLike[str] | None = None,
    time_limit: float = TIME_LIMIT,
    exact_bounds: bool = True,
    safe_action: bool = True,
    trust: bool = False,
) -> list[Result]:
    """Decide each rule for every observation in its region.

    :param model: Anything that ``load_circuit`` takes, or a Circuit. An export folder is checked through its words,
        and is refused if its files have changed since the export.
    :param rules: The path of a rules file or a ``.vnnlib`` file, or a rules file's content as dicts and lists.
    :param env: Play this environment, for the states that ``observations`` would give.
    :param observations: Real states: flat, as a batch that ``predict`` takes, or in a file. A result counts those that
        violate its rule, and takes its counterexample from them or from near them. A circuit with memory reads them
        as the steps of one episode, unless each has its registers too, and so does a limit on a change.
    :param time_limit: Seconds of processor time for each rule.
    :param exact_bounds: False stops at the verdict, with bounds that hold but may be loose.
    :param safe_action: A folder's shell drives its safe action whatever the sensors read, so a rule that forbids that
        action is violated, unless the export's ``safe_overrides`` names it. False lets it override every rule.
    :param trust: Let ``env`` run the modules and wrappers that the model's run names.
    """
    checker = Checker(model, env, env_kwargs, gym_packages, observations, vecnormalize, trust)
    return list(checker.results(rules, time_limit, exact_bounds, safe_action))


def sensitivity(
    model: Source,
    error: float | Mapping[str | int, float],
    *,
    env: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    gym_packages: Sequence[str] = (),
    observations: Any = None,
    vecnormalize: str | PathLike[str] | None = None,
    time_limit: float = TIME_LIMIT,
    trust: bool = False,
) -> list[Move]:
    """Bound how far each action can move when the sensors are off, around ``observations`` or states from ``env``.

    :param error: How far every sensor may be off, in standard deviations of training. A mapping gives that for some
        sensors in their own units, and leaves the others exact.
    :param time_limit: Seconds of processor time in all.
    """
    return Checker(model, env, env_kwargs, gym_packages, observations, vecnormalize, trust).moves(error, time_limit)


def _remembered(circuit: Circuit, states: np.ndarray) -> np.ndarray:
    """Return the registers at each of these steps of one episode."""
    rows, state = [], None
    for sensors in finite(states)[:, None]:
        values, state = circuit.recall(sensors, state)
        if any(isinstance(own.rule, LastAction) for own in circuit.registers):
            state = circuit.memory.driven(state, circuit.clamp(values, circuit.free_actions(values)))
        rows.append(values[0, len(circuit.sensors) :])
    return np.array(rows)


def _check_time(seconds: float) -> None:
    if not isinstance(seconds, Real) or not 0 < seconds <= math.inf:
        raise ExportError(f"The time limit is {seconds!r}. Give a number of seconds above 0.")
