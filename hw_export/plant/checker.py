"""From a model and a file with a plant to the answers of ``sb3-dwc check``."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from hw_export.circuit.carry import without_guards
from hw_export.circuit.guards import PLANT
from hw_export.errors import ExportError, warn
from hw_export.files.atomic import write_file
from hw_export.plant.agreement import Agreement, compare
from hw_export.plant.certificate import (
    Invariant,
    certificate_text,
    gap_in,
    invariant_of,
    outside_the_claim,
    read_certificate,
)
from hw_export.plant.guards.search import Search
from hw_export.plant.loop import UNBOUNDED, Loop
from hw_export.plant.model import Plant
from hw_export.plant.plant_file import read_plant
from hw_export.plant.polytope import Polytope
from hw_export.plant.verdicts import Finding, PlantResult, decide
from hw_export.plant.verifier import OUT_OF_TIME
from hw_export.rules import Result
from hw_export.rules.checker import TIME_LIMIT, Checker
from hw_export.rules.rules_file import RulesSource, read_root
from hw_export.rules.sat.solver import Deadline
from hw_export.rules.verdicts import Verdict
from hw_export.rules.vnnlib import is_vnnlib
from hw_export.sources.envs.rollouts import task_of
from hw_export.sources.models.load import Source

SEARCH_LIMIT, STORED_LIMIT = 60.0, 600.0
_EXPORTED = "plant/certificate.json"


class PlantChecker(Checker):
    """A model, opened once, that can be checked on a plant too. ``check`` describes the arguments."""

    def __init__(self, model: Source, *task: Any, **others: Any) -> None:
        """:param task: The environment, its arguments and its packages."""
        super().__init__(model, *task, **others)
        self._model, self._task, self._trust = model, task or (None,), others.get("trust", False)

    def answers(
        self,
        source: RulesSource,
        time_limit: float | None = None,
        exact_bounds: bool = True,
        safe_action: bool = True,
        certificate: str | PathLike[str] | None = None,
    ) -> Iterator[Result | PlantResult]:
        """Read the whole file and test its equations at once, and then decide the rules, and last the plant."""
        named = Path(source) if isinstance(source, str | PathLike) else None
        source = source if named and is_vnnlib(named) else read_root(source)
        plant = None if named and is_vnnlib(named) else read_plant(source, self.circuit, self.interface)
        if plant is None and certificate is not None:
            raise ExportError("A certificate is of a plant's limits, and this file has no `plant:`. Leave it out.")
        rules = self.results(source, TIME_LIMIT if time_limit is None else time_limit, exact_bounds, safe_action, True)
        if plant is None:
            return rules
        if not plant.sensed.any():
            warn(
                f"{plant.places[0]}: no sensor reads the plant, so the circuit may see anything. Name states as the "
                f"sensors are named, such as {plant.sensor_names[0]}, or give those under `sensors`."
            )
        loop, path = Loop(plant, self.circuit, self.interface), self._certificate_path(named, certificate)
        stored, agreement = list(self._stored(path, certificate is not None)), self._compare(loop)

        def every() -> Iterator[Result | PlantResult]:
            yield from rules
            yield self._result(loop, stored, path, agreement, time_limit, certificate is not None)

        return every()

    def _compare(self, loop: Loop) -> Agreement | None:
        if self._task[0] is not None:
            return compare(loop, task_of(self.circuit, self.saved, *self._task, trust=self._trust))
        if any(self._task):
            raise ExportError("--env-kwargs and --gym-packages are for the environment of --env. Give that too.")
        return None

    def _certificate_path(self, plant_file: Path | None, given: str | PathLike[str] | None) -> Path | None:
        if given is not None:
            if not (Path(given).is_file() or (Path(given).parent.is_dir() and os.access(Path(given).parent, os.W_OK))):
                raise ExportError(f"{given} cannot be written. Give --certificate a file in a folder that exists.")
            return Path(given)
        if plant_file is None or not isinstance(self._model, str | PathLike):
            return None
        model, name = Path(self._model), f"{plant_file.stem}.certificate.json"
        if model.is_dir():
            return model / name
        return model.with_name(f"{model.stem}.{name}") if model.is_file() else None

    def _stored(self, path: Path | None, given: bool) -> Iterator[tuple[Invariant, Path | None]]:
        """Yield the sets that earlier proofs have left. One for another plant or design does no harm."""
        for own in (path, self.exported and self.exported.path / _EXPORTED):
            try:
                if own and own.exists():
                    yield read_certificate(own).invariant, own
            except ExportError as error:
                if given and own == path:
                    raise
                warn(str(error))
        if isinstance(kept := self.circuit.metadata.get(PLANT), Mapping) and "invariant" in kept:
            try:
                yield invariant_of(kept["invariant"]), None
            except ExportError as error:
                warn(str(error))

    def _result(
        self,
        loop: Loop,
        stored: list[tuple[Invariant, Path | None]],
        path: Path | None,
        agreement: Agreement | None,
        time_limit: float | None,
        given: bool,
    ) -> PlantResult:
        began, finding, reasons = time.process_time(), Finding(), []
        loop.deadline = began + (time_limit or STORED_LIMIT)
        for invariant, source in stored:
            if (gap := gap_in(loop, invariant)) is None:
                finding, path = Finding(invariant), self._store(loop, invariant, None if given else source, path)
                break
            if gap is OUT_OF_TIME:
                reasons = ["The stored proof takes longer to verify. Raise --time-limit."]
        else:
            loop.deadline = began + time_limit if time_limit else time.process_time() + SEARCH_LIMIT
            finding = decide(loop, _guards_sets(loop))
            path = finding.invariant and self._store(loop, finding.invariant, None, path)
        verdict: Verdict = "proved" if finding.invariant else "violated" if finding.trajectory else "undecided"
        bounded = all(own.high - own.low < UNBOUNDED for own in self.circuit.actions)
        return PlantResult(
            name=f"the plant keeps {', '.join(map(' '.join, loop.plant.limit_texts))}",
            verdict=verdict,
            any_policy=isinstance(finding.invariant, Polytope) and bounded,
            certificate=str(path) if path else None,
            trajectory=finding.trajectory,
            reasons=tuple(reasons or finding.reasons) if verdict == "undecided" else (),
            scope=tuple(self._scope(loop.plant, agreement)),
            tested_steps=agreement.steps if agreement else 0,
            seconds=time.process_time() - began,
        )

    def _store(self, loop: Loop, invariant: Invariant, source: Path | None, path: Path | None) -> Path | None:
        """Return a file with this very proof: the one that it came from, or else a new one."""
        text = certificate_text(loop.plant, self.circuit, self.interface, invariant)
        try:
            for own in source, path:
                if own and own.is_file() and own.read_bytes().replace(b"\r\n", b"\n") == text.encode():
                    return own
            if path and path.exists():
                read_certificate(path)
            if path:
                write_file(path, text)
        except (ExportError, OSError) as error:
            cause = error.strerror if isinstance(error, OSError) else "another file has that name"
            warn(f"The certificate was not written to {path}: {cause}. Choose a place with --certificate.")
            return None
        return path

    def _scope(self, plant: Plant, agreement: Agreement | None) -> Iterator[str]:
        yield from outside_the_claim(plant, self.circuit, self.interface, self.safe_action)
        if agreement:
            unseen = f", which say little of {' and '.join(agreement.unseen)}" * bool(agreement.unseen)
            yield f"The equations agree with {agreement.steps:,} steps of {self._task[0]}{unseen}."
        else:
            yield "The equations were not tested. --env compares them with an environment's steps."
        if free := [name for name, own in zip(plant.sensor_names, plant.sensed, strict=True) if not own]:
            yield f"No equation gives {', '.join(free[:8])}{', ...' * (len(free) > 8)}, which may be anything."


def _guards_sets(loop: Loop) -> Iterator[Polytope]:
    """Yield the sets that an export would have made a plant's guards for, in case their own is lost."""
    if loop.interface and any(guard.name == PLANT for guard in loop.circuit.guards):
        deadline = Deadline(loop.deadline - time.process_time())
        search = Search(loop.plant, without_guards(loop.circuit, [PLANT]), loop.interface, None, deadline)
        with suppress(ExportError):  # The plant is too large for that search.
            yield from (own.frame.polytope(own.rows.shape) for own in search.sets() if own.holds_start)


def check(
    model: Source,
    plant: RulesSource,
    *,
    env: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    gym_packages: Sequence[str] = (),
    vecnormalize: str | PathLike[str] | None = None,
    time_limit: float | None = None,
    certificate: str | PathLike[str] | None = None,
    exact_bounds: bool = True,
    safe_action: bool = True,
    trust: bool = False,
) -> list[Result | PlantResult]:
    """Decide whether a plant keeps its limits for all time. Its result is the last, after those of the file's rules.

    The arguments that are not described here are as for ``hw_export.rules.check``.

    :param plant: The path of a file with a ``plant:`` section, or its content as dicts and lists.
    :param env: Test the equations against this environment's steps first, and refuse them if they disagree.
    :param time_limit: Seconds of processor time for each rule and for the plant. By default a rule gets 30, the search
        for a plant's proof 60, and verifying a stored proof 600.
    :param certificate: Where a proof is looked for and left. By default that is in an export folder or beside a model,
        if both the model and the plant are given as paths.
    """
    checker = PlantChecker(model, env, env_kwargs, gym_packages, vecnormalize=vecnormalize, trust=trust)
    return list(checker.answers(plant, time_limit, exact_bounds, safe_action, certificate))
