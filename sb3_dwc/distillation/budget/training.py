"""DAgger around the search: the draft drives, the teacher labels, and the best finished drafts play off."""

import copy
from numbers import Integral
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from hw_export.ports.io_file import Channel
from sb3_dwc.distillation.budget.columns import Columns
from sb3_dwc.distillation.budget.draft import Batch, Draft
from sb3_dwc.distillation.budget.groups import Groups
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.search import Search, least_luts
from sb3_dwc.distillation.budget.student import exported_luts, student_of
from sb3_dwc.distillation.budget.targets import weigh
from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.direct.choice import Choice, Priced
from sb3_dwc.distillation.direct.finder import Finder
from sb3_dwc.distillation.direct.paths import Paths
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.rollouts import States
from sb3_dwc.distillation.student import make_student
from sb3_dwc.distillation.trials import Student, Trials
from sb3_dwc.head import choices
from sb3_dwc.law import CORRECTION_BITS

_MOST_LUTS = 20_000
_STATES = 500_000
_NOISE = 0.15  # at most, on a draft's actions
_CHOSEN = ("lut_layers", "lut_inputs", "thermometer_bits", "wiring", "sums", "sum_terms")


class BudgetedCourse:
    """Making one checks the options, before any time is spent."""

    _search: Search
    _columns: Columns
    has_learnt = False

    def __init__(
        self,
        env: VecEnv,
        readings: Readings,
        policy_kwargs: dict[str, Any],
        max_luts: int,
        family: str,
        rng: np.random.Generator,
        direct: bool = True,
    ) -> None:
        if given := [name for name in _CHOSEN if name in policy_kwargs]:
            raise ValueError(f"A budget of LUTs chooses {given[0]} itself: leave out one of the two.")
        self._env, self._options, self._rng, self._prices = env, policy_kwargs, rng, Prices(family)
        self._groups = Groups(self._prices, readings.channels[1], choices(env.action_space))
        if isinstance(max_luts, bool) or not isinstance(max_luts, Integral) or int(max_luts) > _MOST_LUTS:
            raise ValueError(f"The budget is {max_luts!r} LUTs. Give a whole number of at most {_MOST_LUTS:,}.")
        self._budget, self._direct = int(max_luts), direct
        self._check_budget()
        make_student(env, policy_kwargs | {"lut_layers": [1]})

    def _check_budget(self, beside: str = "") -> None:
        if self._budget < (least := least_luts(self._prices, self._groups)):
            raise ValueError(
                f"No circuit for these actions fits in {self._budget} LUTs of the {self._prices.family.name} family"
                f"{beside}: the least that works is {least}, and a useful one takes several times that."
            )

    def _driver(self, draft: Draft) -> Student:
        def act(values: th.Tensor) -> th.Tensor:
            levels = draft.levels(np.ascontiguousarray(self._columns.codes(values.numpy()).T))
            logits = th.from_numpy(draft.logits(draft.addresses(levels)).T)
            return logits if self._groups.choices else self._paths.labels(values, logits.tanh())

        return act

    def _student(self, draft: Draft | None, paths: Paths) -> SAC | PPO:
        return student_of(draft, paths, self._columns, self._env, self._values, self._options)

    def train(self, trials: Trials) -> None:
        teacher, first, rollout_time = trials.teacher, trials.demonstrate(), trials.progress()
        finder = Finder(trials, first, self._direct)
        rounds = [states for states, _ in finder.rounds]
        self._values = rounds[0].values.flatten(0, 1)
        guards = teacher.actuation.guard_circuit if teacher.actuation.guards else None
        self._columns = Columns(trials.readings, rounds[0], guards, self._prices, self._budget)
        if guards:
            luts, self._groups.stops = self._columns.guard_luts()
            self._prices.fixed += luts
            self._check_budget(f" beside the teacher's guards, which take up to {luts}")
        self._paths, family = Paths((None,) * teacher.groups, teacher.actuation), self._prices.family
        choice = Choice(trials, finder, self._columns, lambda own: exported_luts(self._student(None, own), family))
        self._alone = choice.alone(self._budget)
        self.has_learnt = self._alone is not None
        if not choice.is_settled:
            if base := choice.base(self._budget - least_luts(self._prices, self._groups), family):
                self._build_on(base, trials.readings.channels[1])
            self._learn(trials, rounds, rollout_time)
        if self._alone:
            choice.enter(self._alone, self._driver(trials.best().state) if trials.finalists else None)

    def _build_on(self, base: Priced, channels: list[Channel]) -> None:
        """Leave the search what these paths do not take. An action with a law has a table of corrections."""
        self._paths, laws, stops = base.paths, base.paths.laws, self._groups.stops
        self._prices.fixed += base.luts
        tables = [Channel(bits=CORRECTION_BITS) if law else own for law, own in zip(laws, channels, strict=True)]
        self._groups = Groups(self._prices, tables, [])
        self._groups.stops = {group: count for group, count in stops.items() if not laws[group]}

    def _learn(self, trials: Trials, rounds: list[States], rollout_time: float) -> None:
        def prepare(states: States) -> States:
            targets, weights = self._paths.corrections(states.values, *weigh(trials.teacher, states))
            codes = th.from_numpy(self._columns.codes(states.values.numpy()))
            return States(codes, targets, weights * th.from_numpy(self._groups.used))

        def sample(size: int) -> Batch:
            return Batch(*(np.ascontiguousarray(column.numpy().T) for column in dataset.sample(size)))

        dataset = Dataset(rounds[0], trials.far, _STATES, prepare)
        for states in rounds[1:]:
            dataset.add(states)
        tolls = self._columns.tolls(self._paths.columns)
        search = Search(self._budget, self._prices, self._groups, tolls, sample, self._rng)
        search.step(0)  # On a first run this compiles the kernels, which should not use up a stage of the search.
        start, end, progress = trials.progress(), trials.end_of_training(rollout_time), 0.0
        while progress < 1 or not search.finished:
            # Ctrl-C can come in the middle of a step, so it gets a copy from between two.
            self._search, self.has_learnt = copy.deepcopy(search), True
            now = trials.progress()
            pause = min(now + rollout_time, end)
            while True:
                search.step(progress := (now - start) / (end - start) if now < end else 1)
                if (now := trials.progress()) >= pause and (now < end or search.finished):
                    break
            act = self._driver(search.draft)
            if search.finished:
                states, played = trials.play(act)
                trials.enter(copy.deepcopy(search.draft), played.returns, act)
            else:  # A finished circuit errs more than a draft, and so strays further.
                states = trials.play(act, _NOISE)[0]
            dataset.add(states)
            rollout_time = trials.progress() - now
        self._search = search
        trials.choose(self._driver)

    def graduate(self, draft: Draft | None) -> tuple[SAC | PPO, int]:
        """Return this finalist as a model, or else the laws alone or the draft, finished in haste; and its LUTs."""
        if self._alone and not draft:
            return self._student(None, self._alone.paths), self._alone.luts
        while not self._search.finished:
            self._search.step(1)
        # All finished drafts have one shape, and so one size.
        return self._student(draft or self._search.draft, self._paths), self._search.luts()
