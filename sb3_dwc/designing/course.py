"""The stages of a design, from a first look at the plant to the figure on fresh episodes."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3 import PPO, SAC

from hw_export import load_circuit
from hw_export.circuit import Circuit
from hw_export.files.yaml_file import Node
from hw_export.ports.remembered import record_of
from sb3_dwc.designing import wording
from sb3_dwc.designing.bench import Bench, Episode, Trace, score_of
from sb3_dwc.designing.blueprint import drive_blueprints
from sb3_dwc.designing.building import Builder, drive_exports
from sb3_dwc.designing.crew import Crew, OutOfTime, Stuck
from sb3_dwc.designing.fitting import Fitted, Fitter, is_level
from sb3_dwc.designing.guarding import guarded
from sb3_dwc.designing.learning import Learner
from sb3_dwc.designing.linear import Linear, drive_linear
from sb3_dwc.designing.plant import Terms
from sb3_dwc.designing.result import Designed
from sb3_dwc.designing.set_points import find_errors
from sb3_dwc.designing.survey import MOST_STEPS, glance, survey
from sb3_dwc.designing.tuning import Tuner
from sb3_dwc.designing.words import open_harness, with_sensor_words
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.student import exported_luts
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.student import rules_of
from sb3_dwc.wrappers import MEMORY

# The shares of the time by which stages must end. A law that regulates gets the time that RL then does not need.
_SURVEY, _RIVALS, _SEARCH, _LEARNING, _BUILDING, _CHOICE, _END = 0.15, 0.5, 0.7, 0.7, 0.87, 0.93, 0.99
_FITTING = 0.13  # the share that fitting a law may take from RL that could still win
_HASTE = 25.0  # seconds to finish in, after Ctrl-C or a hang
_DISTILLING = 30.0, 0.03  # seconds of a core, and more for each LUT
_BITS = (10, 12), (12, 12), (14, 12), (16, 12), (16, 16)  # of the sensors and the actions
_WORTH = 0.03  # the share of the cost that bends must save
_MOVES, _EPISODES, _MOST_WEIGHTS = 4, 100, 250
_LEAST_LUTS, _BENDS_LUTS = 8, 100  # for each action


class Request(NamedTuple):
    """:param copies: The most that a worker may make of the environment."""

    budget: int
    prices: Prices
    io: Any
    rules: Node | None
    seed: int
    cores: int
    copies: float


class Finalist(NamedTuple):
    method: str
    model: SAC | PPO
    circuit: Circuit
    luts: int
    fitted: Fitted | None = None


def _finalist(method: str, model: SAC | PPO, luts: int, fitted: Fitted | None = None) -> Finalist:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are for the export of the one that is kept.
        return Finalist(method, model, load_circuit(model), luts, fitted)


class Course:
    """Making one takes a first look at the plant, and refuses what cannot be done."""

    def __init__(self, crew: Crew, request: Request) -> None:
        self._crew, self._clock, self._request = crew, crew.clock, request
        self._clock.show("looking at the plant")
        (seen,) = crew.results([crew.submit(glance, 0.02 * self._clock.seconds)])
        if MEMORY in seen.wrappers:
            raise ValueError("The environment is behind Memory, and a design finds its own registers. Leave that out.")
        self._glance, self._readings = seen, Readings(seen, io=request.io)
        harness = open_harness(seen.action_space, self._readings, 12 if request.rules else 16)
        terms = Terms(*[seen.horizon(self._clock.left(1) * request.cores)] * 2)
        step = seen.step + seen.reset / terms.end
        self._bench = Bench(crew, request.cores, request.copies, terms, step, seen.has_limit, request.seed)
        self._bench.until, self._builder, self._fixed = 3 * _SURVEY, Builder(seen, self._readings, harness), 0
        self._survey = survey(self._bench, harness)
        self._is_small = self._survey.varying.sum() * len(harness.actions) <= _MOST_WEIGHTS
        self._errors = find_errors(self._survey) if self._is_small else ()
        if request.rules:
            self._clock.show("finding the guards")
            seconds = self._clock.left(2 * _SURVEY)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* in training")  # Random actions stray from any converter's range.
                harness = guarded(self._builder, self._survey, self._errors, request.rules, seconds)
            self._builder = replace(self._builder, harness=harness)
            self._fixed = exported_luts(self._builder.idle_model(self._survey.trace), request.prices.family)
        if request.budget < (least := self._fixed + _LEAST_LUTS * len(harness.actions)):
            guards = f", {self._fixed} of them for its guards" * bool(self._fixed)
            raise ValueError(
                f"No controller for this plant fits in {request.budget} LUTs. It takes over {least}{guards}."
            )
        self._tuner = Tuner(self._bench, harness, self._survey, self._goes_on)
        self._learner = Learner(self._bench, harness, self._survey, self._readings.sensors, step, _LEARNING)
        self._laws, self._finalists, self._tried = dict[str, tuple[Linear, Trace]](), list[Finalist](), dict[str, str]()
        self._built_score, self._smallest, self._rounds = -np.inf, np.inf, 0
        self._episodes, self._trouble = list[Episode](), list[BaseException]()
        self._final = list[str]()

    def run(self) -> Designed:
        """After Ctrl-C or a hang it builds the best that it has, and after a second it takes what is built."""
        stages = [self._search, self._fit, self._learn, self._distil, self._choose, self._judge]
        while stages and len(self._trouble) < 2:
            try:
                with suppress(OutOfTime):
                    stages[0]()
                stages.pop(0)
            except (KeyboardInterrupt, Stuck) as trouble:
                self._crew.close()
                self._learner.stop()
                self._trouble.append(trouble)
                self._clock.hurry(_SEARCH, _HASTE)
                stages = [stage for stage in stages if stage != self._search]
        return self._result()

    def _goes_on(self) -> bool:
        bench, score, self._rounds = self._bench, self._tuner.score, self._rounds + 1
        self._learner.tend(score)
        bench.until = _SEARCH if self._learner.fears_nothing(score) else _RIVALS
        return self._rounds < 6 or bench.left(self._learner.score) >= 0.6 * bench.left(score)

    def _search(self) -> None:
        bench, tuner = self._bench, self._tuner
        bench.until = _RIVALS
        self._learner.tend(-np.inf)
        if not self._is_small:
            self._tried["law"] = f"left out, since it would have over {_MOST_WEIGHTS} weights"
            return
        try:
            tuner.search(self._errors)
        finally:
            self._keep("law")
        room = (self._request.budget - self._fixed) / len(self._builder.harness.actions)
        if tuner.law and tuner.law.errors and room > _BENDS_LUTS and not self._builder.is_discrete:
            plain = tuner.episodes
            try:
                tuner.bend()
            finally:
                if score_of(tuner.episodes[: len(plain)]) > score_of(plain) + _WORTH * bench.cost(score_of(plain)):
                    self._keep("law with bends")
                elif tuner.law.ramps:
                    self._tried["law with bends"] = "no clear gain"

    def _keep(self, method: str) -> None:
        if law := self._tuner.law:
            self._laws[method] = law, self._tuner.trace
            self._tried[method] = f"{self._tuner.score:,.5g} with real weights"

    def _on_words(self, law: Linear, trace: Trace) -> Builder:
        """Return a builder on the narrowest words with which the law loses nothing."""
        bench, builder, seeds = self._bench, self._builder, self._bench.seeds(self._bench.affordable(8, 0.02))
        if self._request.rules:
            return builder
        harnesses = {}
        for sensor_bits, action_bits in _BITS:
            own = open_harness(self._glance.action_space, self._readings, action_bits)
            own = with_sensor_words(own, self._readings, trace, law.errors, sensor_bits)
            harnesses[own.sensors, own.actions] = own
        *narrow, chosen = harnesses.values()
        with suppress(OutOfTime):
            scores = (score_of(bench.play(partial(drive_linear, own), [law], seeds)[0]) for own in (chosen, *narrow))
            goal = next(scores) if narrow else 0
            chosen = next(
                (own for own, score in zip(narrow, scores, strict=False) if is_level(bench, score, goal)), chosen
            )
        return replace(builder, harness=chosen)

    def _fit(self) -> None:
        bench, request = self._bench, self._request
        self._clock.show("fitting the law into the budget")
        share = 1.0 if self._learner.fears_nothing(self._tuner.score) else _FITTING
        bench.until = min(1 - self._clock.left(1) / self._clock.seconds + share, _BUILDING)
        for method in [own for own in self._laws if own not in (one.method for one in self._finalists)]:
            builder = self._on_words(*self._laws[method])
            fitter = Fitter(bench, builder, request.prices, request.budget, self._fixed)
            fitted, self._smallest = fitter.fit(*self._laws[method]), min(self._smallest, fitter.smallest)
            if not fitted:
                self._tried[method] += ", but too large"
                continue
            self._finalists.append(_finalist(method, fitted.model, fitted.luts, fitted))
            with suppress(OutOfTime):
                for _ in range(_MOVES * (not self._trouble and self._learner.score < self._tuner.score)):
                    if not (better := fitter.improved(fitted)):
                        break
                    self._finalists[-1] = _finalist(method, better.model, better.luts, fitted := better)
                score = score_of(bench.check(partial(drive_blueprints, builder.harness), fitted.blueprint))
                self._tried[method] += f", and {score:,.5g} in {fitted.luts:,} LUTs"
                self._built_score = max(self._built_score, score)
        if self._finalists and self._built_score == -np.inf:
            self._built_score = self._tuner.score

    def _learn(self) -> None:
        learner, self._bench.until = self._learner, _BUILDING
        while learner.tend(self._built_score, wait=True):
            self._clock.show(f"training with RL, best return {max(learner.score, self._built_score):,.5g}")

    def _distil(self) -> None:
        bench, learner, request = self._bench, self._learner, self._request
        if learner.is_running:
            self._crew.close()
        self._tried["RL"] = learner.note
        if not learner.scores or learner.score < self._built_score + 0.01 * bench.cost(learner.score):
            return
        self._clock.show(f"fitting RL's return of {learner.score:,.5g} into the budget")
        io = self._builder.io if request.rules else record_of(*self._readings.channels)
        options = {"max_luts": request.budget, "family": request.prices.family.name}
        try:
            model, luts = learner.distilled(
                _DISTILLING[0] + _DISTILLING[1] * request.budget, _BUILDING, request.copies, io, **options
            )
        except Exception as error:  # such as a budget that is too small for LUTs, but not for a law
            if isinstance(error, Stuck | OutOfTime) or not self._finalists:
                raise
            self._tried["RL"] += f", but not built: {error}"
        else:
            self._finalists.append(_finalist("RL", model, luts))

    def _choose(self) -> None:
        bench, finalists = self._bench, self._finalists
        if len(finalists) > 1:
            self._clock.show("choosing on fresh episodes")
            # Should there be no time, the later are the likelier, since each was only built because it led.
            finalists.reverse()
            bench.until, circuits = _CHOICE, [own.circuit for own in finalists]
            ranked = bench.race(drive_exports, circuits, [(len(circuits), 64)], [own.luts for own in finalists])
            self._finalists = [finalists[circuits.index(circuit)] for circuit, _ in ranked]
            self._final = [
                f"  {own.method}: {score_of(episodes):,.5g} in {own.luts:,} LUTs"
                for own, (_, episodes) in zip(self._finalists, ranked, strict=True)
            ]

    def _judge(self) -> None:
        bench = self._bench
        bench.until, bench.is_fixed, count = _END, False, 4 if bench.is_fixed else _EPISODES
        while self._finalists and len(self._episodes) < count:
            self._clock.show("playing fresh episodes")
            # A batch that runs out of time is lost, and exports play more slowly than what went before.
            batch = min(count - len(self._episodes), max(2 * len(self._episodes), 4))
            seeds = bench.seeds(bench.affordable(batch, 0.5))
            self._episodes += bench.play_pairs(drive_exports, [(self._finalists[0].circuit, seed) for seed in seeds])

    def _result(self) -> Designed:
        if not self._finalists:
            raise self._failure()
        best, episodes, readings, terms = self._finalists[0], self._episodes, self._readings, self._bench.terms
        controller: Any = best.model.policy.controller
        controller.wrappers, controller.wrappers_known = self._glance.wrappers, True
        best.model.dwc_task = self._glance.task  # type: ignore[union-attr]
        # Where no law holds them, as in a swing-up, the set points are a poor guess.
        has_set_points = bool(self._laws) and (bool(best.fitted) or self._bench.regulates(self._tuner.score))
        errors = self._tuner.errors * has_set_points
        what = {"law": "A linear law", "law with bends": "A linear law with bends", "RL": "A circuit trained by RL"}
        size = f"at most {best.luts:,} {self._request.prices.family.name} LUTs{', guards included' * bool(self._fixed)}"
        lines = [wording.set_points(errors, readings)] * has_set_points
        lines += [f"{what[best.method]} does best. It takes {size}{':' if best.fitted else '.'}"]
        lines += wording.laws(best.fitted, errors, readings, self._builder.is_discrete) if best.fitted else []
        lines += wording.registers(rules_of(controller), readings)
        is_cut = self._glance.length != terms.horizon and any(own.length == terms.horizon for own in episodes)
        lines += [wording.returns(episodes, terms.horizon * is_cut)] if episodes else ["There was no time to test it."]
        lines += ["It tried these, all on the same few other episodes:"]
        lines += [f"  {method}: {note}" for method, note in self._tried.items()]
        if self._final:
            lines += ["It chose among these on yet others, and among equals took the smaller:", *self._final]
        steps = self._bench.steps + self._learner.steps
        lines += [f"That took {self._clock.elapsed:.0f} s and about {steps:,} steps."]
        is_interrupted = any(isinstance(own, KeyboardInterrupt) for own in self._trouble)
        totals, tracks = [own.total for own in episodes], wording.tracks(errors, readings)
        return Designed(best.model, best.luts, totals, best.method, tracks, "\n".join(lines), is_interrupted)

    def _failure(self) -> BaseException:
        if self._trouble:
            return self._trouble[0]
        if self._smallest < np.inf:
            return ValueError(
                f"No controller fits in {self._request.budget} LUTs: the smallest takes {self._smallest}."
            )
        return ValueError("The time ran out before any controller was found. Allow more minutes.")

    def cautions(self) -> list[str]:
        """What the user must know of the result."""
        bench, episodes = self._bench, self._episodes
        faults = [own.fault for own in episodes if own.fault]
        if episodes and len(faults) == len(episodes):
            raise ValueError(f"In every episode of the best controller, the environment {faults[0]}. Mend that first.")
        notes = [f"{own} The search stopped there." for own in self._trouble[:1] if isinstance(own, Stuck)]
        if bench.terms.horizon < min(self._glance.length, MOST_STEPS):
            notes += [
                f"The time allowed only the first {bench.terms.horizon:,} steps of each episode, so the controller has "
                "never met the rest. Allow more minutes."
            ]
        notes += [f"In {len(faults)} of {len(episodes)} episodes the environment {own}." for own in faults[:1]]
        if episodes and bench.left(score_of(episodes)) > 0.8:
            notes += [
                "The controller is hardly better than random actions, so do not use it as it is. Give it more minutes "
                "or LUTs, or a reward that shows the way."
            ]
        return notes
