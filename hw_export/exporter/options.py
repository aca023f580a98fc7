"""The options of an export, and those of them that its folder records for the next one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

import msgspec

from hw_export.errors import ExportError
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART
from hw_export.plant.guards.proved import SECONDS
from hw_export.ports import InputKind
from hw_export.ports.io_file import Channel
from hw_export.ports.layout import DEFAULT_BITS
from hw_export.rules.rules_file import RulesSource
from hw_export.shell.safe_action import SafeAction

Words = tuple[list[Channel], list[Channel]]


@dataclass(frozen=True, kw_only=True)
class _Plain:
    """The options that a folder records just as they were given."""

    input: InputKind = "int"
    obs_bits: int = DEFAULT_BITS
    action_bits: int = DEFAULT_BITS
    wrapped_ports: bool = False
    top: str = "dwc_top"
    part: str = DEFAULT_PART
    clock_mhz: float = DEFAULT_CLOCK_MHZ
    pipeline: int | None = None
    optimize: bool = True
    primitives: bool = False
    axi: bool = False
    axi_lite: bool = False
    shell: bool = False
    period_ms: float | None = None
    watchdog_ms: float | None = None
    safe_overrides: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Options(_Plain):
    """The keywords of ``export``, which are the flags of ``sb3-dwc-export``.

    :param pipeline: The latency in cycles. None takes the fewest that should meet the clock.
    :param wrapped_ports: Your design does what the training wrappers did to observations and actions.
    :param safe_overrides: The names of the guarded rules that the safe action may break.
    :param safe_action: One value for all actions, one for each, or a dict of some by name or index.
    :param board: A board's name or its file. The part and the clock are then the board's.
    :param guard: A file of rules or with a plant's limits, or its content as dicts and lists, for guards to enforce.
    :param time_limit: The seconds of processor time in which a plant's guards must be found and proved.
    :param observations: Recorded states to take sensor ranges and test vectors from, in place of rollouts in ``env``.
    :param drop: Options that an earlier export is not to pass on, as in ``["board", "io", "guard=NAME"]``.
    :param fresh: Keep nothing of the export that the folder holds.
    """

    io: str | PathLike[str] | Words | None = None
    safe_action: SafeAction | None = None
    board: str | PathLike[str] | None = None
    guard: RulesSource | None = None
    time_limit: float = SECONDS
    env: str | None = None
    env_kwargs: Mapping[str, Any] | None = None
    gym_packages: Sequence[str] = ()
    observations: Any = None
    vecnormalize: str | PathLike[str] | None = None
    trust: bool = False
    drop: Sequence[str] = ()
    fresh: bool = False

    @property
    def has_shell(self) -> bool:
        given = any(own is not None for own in (self.period_ms, self.watchdog_ms, self.safe_action))
        return given or bool(self.shell or self.axi_lite or self.board or self.safe_overrides)

    def __post_init__(self) -> None:
        if not self.time_limit > 0:
            raise ExportError(f"--time-limit is {self.time_limit}. Give a positive number of seconds.")
        for name in "drop", "safe_overrides":
            value = getattr(self, name)
            object.__setattr__(self, name, (value,) if isinstance(value, str) else tuple(value))


@dataclass(frozen=True, kw_only=True)
class Recorded(_Plain):
    """The manifest's ``options``.

    :param safe_action: The values that were given, by the action's position.
    :param board: Its name, or "file" for the folder's copy of a board file.
    :param env: The least and the greatest value that rollouts showed of each sensor.
    """

    io: Words | None = None
    safe_action: dict[int, float] | None = None
    board: str | None = None
    env: tuple[list[float | None], list[float | None]] | None = None


KEPT = {field.name: field.default for field in fields(Recorded)}


def record(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return as plain JSON those of the values that a folder keeps, without the defaults."""
    own = {name: values[name] for name, default in KEPT.items() if values.get(name, default) != default}
    own |= {name: float(own[name]) for name in own if name.endswith(("_ms", "_mhz"))}
    if "io" in own:
        own["io"] = [[_said(channel) for channel in side] for side in own["io"]]
    return msgspec.to_builtins(own, enc_hook=lambda number: number.item(), str_keys=True)


def read_record(stored: object) -> dict[str, Any]:
    """Return the values that ``record`` was given, or raise a ValueError."""
    own = msgspec.convert(stored, Recorded, strict=False, str_keys=True)
    return {name: value for name, value in vars(own).items() if value != KEPT[name]}


def _said(channel: Channel) -> dict[str, Any]:
    return {name: value for name, value in vars(channel).items() if value is not None and name not in ("place", "lsb")}
