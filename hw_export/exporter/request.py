"""What an export is asked for: the options that were given, over those that earlier exports pass on."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from hw_export.boards.description import KNOWN_BOARDS, BoardSpec, load_board
from hw_export.boards.project import DESCRIPTION, FOLDER
from hw_export.circuit import Circuit
from hw_export.circuit.carry import carry_guards, without_guards
from hw_export.circuit.guards import PLANT
from hw_export.circuit.json_text import checksum
from hw_export.errors import ExportError, did_you_mean
from hw_export.exporter.options import KEPT, Options, read_record
from hw_export.exporter.upgrade import inferred_options
from hw_export.folder import manifest
from hw_export.folder.exported import Exported
from hw_export.plant.guards.proved import without_plant
from hw_export.sources.models.load import Source

# What the plant is wired for, so that neither of two folders may overrule the other.
_PLANT = ("io", "safe_action", "period_ms", "watchdog_ms")
_SHELL = ("shell", "safe_action", "safe_overrides", "period_ms", "watchdog_ms")
_WORDS = ("input", "obs_bits", "action_bits", "env", "observations")


@dataclass(frozen=True, eq=False)
class Request:
    """
    :param source: The export that ``model`` is, if it is one.
    :param earlier: The exports that pass their design on: the one in the output folder, and then ``source``.
    :param kept: The options that they pass on, as ``Recorded`` has them.
    :param dropped: The names of the guards that are to go. None stands for all.
    """

    model: Source
    options: Options
    source: Exported | None
    earlier: list[Exported]
    kept: dict[str, Any]
    dropped: set[str] | None

    @classmethod
    def of(cls, model: Source, folder: Path | None, asked: Mapping[str, Any]) -> "Request":
        given = {name: value for name, value in asked.items() if value is not None or name == "pipeline"}
        options = Options(**given)
        names, guards = _to_drop(options.drop)
        source = Exported.find(model) or _beside(model, given)
        same = bool(source and folder and source.path.resolve() == folder.resolve())
        if options.fresh and same and Exported.find(model):
            return cls(model, options, None, [], {}, None)
        earlier = [own for own in (None if same or options.fresh else _target(folder), source) if own]
        kept: dict[str, Any] = {}
        for exported in earlier:
            own = {name: value for name, value in _recorded(exported, given).items() if name not in names}
            if differ := [n for n in _PLANT if n not in given and n in own and own[n] != kept.get(n, own[n])]:
                raise ExportError(
                    f"{exported.path} and {folder} were exported with different values of {_flag(differ[0])}. Give "
                    f"that option, or add --fresh to keep nothing of {folder}."
                )
            kept = _under(kept, own) | own
        replaced = given.keys() - {"safe_action"}  # that may be given for some actions only
        kept = {name: value for name, value in _under(kept, given).items() if name not in replaced}
        options = Options(**{name: value for name, value in kept.items() if name not in ("env", "safe_action")} | given)
        if "shell" in names and (options.board or options.axi_lite):
            raise ExportError("A board and the AXI4-Lite block need the shell. Drop them too, or drop safe-action.")
        return cls(model, options, source, earlier, kept, guards)

    def board(self) -> BoardSpec | None:
        own = self.options
        with self.explained():
            return None if own.board is None else load_board(own.board, own.part, own.clock_mhz)

    def guarded(self, circuit: Circuit) -> Circuit:
        """Return the circuit with the guards of the earlier exports, without a plant's and those that are dropped."""

        def remaining(own: Circuit) -> Circuit:
            return without_guards(without_plant(own), self.dropped)

        circuits = circuit, *(exported.circuit for exported in self.earlier)
        known = [guard.name for own in circuits for guard in own.guards]
        known += [PLANT for own in circuits if PLANT in own.metadata]
        for name in sorted((self.dropped or set()) - {*known, *self._listed_guards()}):
            raise ExportError(f"--drop: there is no guard {name!r}. {did_you_mean(name, known, 'Leave it out.')}")
        circuit = remaining(circuit)
        for exported in self.earlier:
            if self.kept.keys() & {"io", "safe_action"} and _spaces(exported.circuit) != _spaces(circuit):
                raise ExportError(f"{exported.path} was made for other observations or actions than this model has.")
            circuit = carry_guards(remaining(exported.circuit), circuit)
        return circuit

    def planted(self, circuit: Circuit) -> list[Circuit]:
        """Return those that pass a plant on, of the model's circuit and then of the earlier exports'."""
        circuits = circuit, *(exported.circuit for exported in reversed(self.earlier))
        return [own for own in circuits if PLANT in own.metadata and self._stays(PLANT)]

    def check_none_lost(self, circuit: Circuit, has_plant: bool) -> None:
        """A circuit.json that was copied over the folder's own takes no guard away."""
        for name in filter(self._stays, self._listed_guards()):
            if all(guard.name != name for guard in circuit.guards) and not (has_plant and name == PLANT):
                raise ExportError(
                    f"The folder guarded the rule {name!r}, which its circuit.json no longer has. Give it again with "
                    f"--guard, or add --drop {f'guard={name}'!r}."
                )

    def has_policy_of(self, circuit: Circuit) -> bool:
        """Whether the export that passes its options on was of this very controller."""
        bare = [without_guards(own) for own in (circuit, *(exported.circuit for exported in self.earlier[-1:]))]
        return len(bare) == 2 and checksum(bare[0]) == checksum(bare[1])

    def describe_kept(self) -> str:
        items = ["the guards"] * any(map(self._stays, self._listed_guards()))
        for name, value in self.kept.items():
            if name != "env" and (name != "safe_action" or self.options.safe_action is None):
                plain = isinstance(value, str | int | float) and not isinstance(value, bool)
                items.append(_flag("no_optimize" if name == "optimize" else name) + f" {value}" * plain)
        return f"{', '.join(items)} of {' and '.join(str(own.path) for own in self.earlier)}" if items else ""

    @contextmanager
    def explained(self) -> Iterator[None]:
        """The cause of a refusal may be an option that the user has not typed."""
        try:
            yield
        except ExportError as error:
            if not (kept := self.describe_kept()):
                raise
            remedy = "Their flags change them, --drop removes some, and --fresh all that the output folder had."
            raise ExportError(f"{error} This export keeps {kept}. {remedy}") from None

    def _stays(self, guard: str) -> bool:
        return self.dropped is not None and guard not in self.dropped

    def _listed_guards(self) -> list[str]:
        lists = [exported.document.get("guards") for exported in self.earlier]
        lists += [[PLANT] for exported in self.earlier if PLANT in exported.document]
        return [str(name) for names in lists if isinstance(names, list) for name in names]


def _to_drop(items: Sequence[str]) -> tuple[set[str], set[str] | None]:
    """Return the options and the guards that --drop names."""
    guards = {item.removeprefix("guard=") for item in items if item.startswith("guard=")}
    names = {item.lower().replace("-", "_").removeprefix("no_") for item in items if not item.startswith("guard=")}
    for name in sorted(names - {*KEPT, "guard", "guards"}):
        known = [own.replace("_", "-") for own in ("guard", *KEPT)]
        remedy = did_you_mean(name, known, "Name an option, such as board, io or guard, or one rule as guard=NAME.")
        raise ExportError(f"--drop: a folder keeps no option {name!r}. {remedy}")
    return names | set(_SHELL * ("shell" in names)), None if names & {"guard", "guards"} else guards


def _beside(model: Source, given: dict[str, Any]) -> Exported | None:
    """An export's circuit.json with its manifest as --io stands for that export."""
    if not (isinstance(model, str | PathLike) and isinstance(io := given.get("io"), str | PathLike)):
        return None
    folder = Path(io).resolve().parent
    if (Path(model).resolve(), Path(io).name) != (folder / "circuit.json", manifest.NAME):
        return None
    if given.get("input") == "bits":  # it has no words to describe
        del given["io"]
    return Exported.open(Path(io).parent)


def _target(folder: Path | None) -> Exported | None:
    if folder is None or not (folder / manifest.NAME).is_file():
        return None
    manifest.read_manifest(folder / manifest.NAME)  # nothing is written beside a manifest that is not ours
    try:
        return Exported.open(folder)
    except ExportError as error:
        raise ExportError(f"The design in {folder} cannot be kept: {error} Add --fresh to replace it.") from None


def _recorded(exported: Exported, given: Mapping[str, Any]) -> dict[str, Any]:
    try:
        stored = exported.document.get("options")
        own = read_record(inferred_options(exported, given.keys().isdisjoint(_WORDS)) if stored is None else stored)
    except (LookupError, TypeError, ValueError) as error:
        raise ExportError(
            f"The options in {exported.path / manifest.NAME} cannot be read ({error}). Export its circuit.json or the "
            "model, with all options and --fresh."
        ) from None
    if "io" in own:
        own["io"] = tuple([replace(channel, place="The kept --io words") for channel in side] for side in own["io"])
    return own | ({"board": str(exported.path / FOLDER / DESCRIPTION)} if own.get("board") == "file" else {})


def _under(kept: dict[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Return what ``later`` options leave of those that were kept. Another board brings its own part and clock."""
    board = later.get("board")
    other = board is not None and ("board" not in kept or (board in KNOWN_BOARDS and board != kept["board"]))
    return {name: value for name, value in kept.items() if not (other and name in ("part", "clock_mhz"))}


def _spaces(circuit: Circuit) -> object:
    return circuit.observation_shapes, [action.discrete and len(action.groups) for action in circuit.actions]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
