"""The first stages, which --io-template shares: from a request to a guarded circuit and its words."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.circuit.guards import PLANT
from hw_export.errors import ExportError
from hw_export.exporter.options import Words
from hw_export.exporter.plant import asked_plant
from hw_export.exporter.request import Request
from hw_export.folder import manifest
from hw_export.plant.guards.proved import Proved
from hw_export.ports import Interface
from hw_export.ports.io_file import Channel, read_channels
from hw_export.ports.layout import DEFAULT_BITS, build_interface, flat_observations
from hw_export.ports.remembered import with_remembered
from hw_export.rules.guard import add_guards
from hw_export.sources.envs.rollouts import rollout_states
from hw_export.sources.models.load import load_source

if TYPE_CHECKING:
    from hw_export.sources.models.saved_model import SavedModel


@dataclass(frozen=True, eq=False)
class Worded:
    """
    :param states: From rollouts or recordings, for the test vectors.
    :param record: What the words were chosen from, as ``Recorded`` has it.
    """

    circuit: Circuit
    interface: Interface
    saved: "SavedModel | None"
    states: np.ndarray | None
    record: dict[str, Any]
    proved: Proved | None


def choose_words(request: Request, prove: bool = True) -> Worded:
    """:param prove: Whether to go on to the guards of a plant, which do not change the words."""
    own = request.options
    if own.env is not None and own.observations is not None:
        raise ExportError("Both env and observations are given, and each would set the ranges. Give one.")
    circuit, saved = load_source(request.source.circuit if request.source else request.model, own.vecnormalize)
    io = own.io if own.io is None or isinstance(own.io, tuple) else read_channels(Path(own.io), circuit)
    planted = request.planted(circuit)
    with request.explained():
        circuit = add_guards(request.guarded(circuit), own.guard, io, own.input, own.obs_bits, own.action_bits, True)
        asked = asked_plant(own.guard, planted, circuit, io)
    request.check_none_lost(circuit, asked is not None)
    if asked and own.has_shell and PLANT not in own.safe_overrides:
        raise ExportError(
            "The shell drives its safe action in any state, so the plant's limits are proved only until it does. If "
            f"stopping is to come before them, add --safe-overrides {PLANT}."
        )
    if "io" in request.kept and isinstance(io, tuple) and not request.has_policy_of(circuit):
        _check_own_words(request, circuit, io)
    states = rollout_states(circuit, saved, own.env, own.env_kwargs, own.gym_packages, trust=own.trust)
    states = states if own.observations is None else flat_observations(circuit, own.observations)
    ends = None if states is None else _ends(states)
    if ends is None and request.has_policy_of(circuit):  # another policy may have another task, and other states
        earlier = {
            key: value for key, value in request.earlier[-1].circuit.metadata.items() if key not in ("io", PLANT)
        }
        circuit = replace(circuit, metadata=earlier | dict(circuit.metadata))
        ends = request.kept.get("env")
    seen = None if ends is None else np.array(ends, dtype=np.float32)
    words = partial(
        build_interface, kind=own.input, obs_bits=own.obs_bits, action_bits=own.action_bits, io=io, observations=seen
    )
    with request.explained():
        wording = asked.naming(words) if asked else words
        interface, proved = asked.words(circuit, wording) if asked else words(circuit), None
        if asked and prove:
            wired = request.earlier[-1].interface if request.earlier else None
            proved, interface = asked.prove(circuit, interface, wording, wired, own.time_limit)
            circuit = proved.circuit
    # Words that an export passed on, as options or as its manifest, keep their origins.
    passed_on = isinstance(own.io, tuple) or Path(str(own.io)).name == manifest.NAME
    if request.source and passed_on and interface == request.source.interface:
        interface = request.source.interface
    return Worded(circuit, interface, saved, states, {"io": io, "env": ends}, proved)


def _check_own_words(request: Request, circuit: Circuit, kept: Words) -> None:
    """The plant is wired for a folder's words, and a student's budget holds on its own, so neither may give way."""

    def word(channel: Channel) -> object:
        return channel.bits or DEFAULT_BITS, channel.signed is not False, channel.scale, channel.offset or 0

    own = with_remembered(circuit, [Channel()] * len(kept[0]), [Channel()] * len(kept[1]))
    names = [sensor.name for sensor in circuit.sensors] + [action.name for action in circuit.actions]
    pairs = zip(chain(*own), chain(*with_remembered(circuit, *kept)), strict=True)
    for name, (made_on, given) in zip(names, pairs, strict=True):
        if made_on.scale is not None and word(made_on) != word(given):
            raise ExportError(
                f"{request.earlier[-1].path} keeps another --io word for {given.name or name!r} than this "
                "controller was made on. Add --drop io to take the controller's own words. To keep the folder's, "
                "distil it with that --io, or give that --io here, which can take more LUTs than its budget."
            )


def _ends(states: np.ndarray) -> list[list[float | None]]:
    columns = [column[np.isfinite(column)] for column in states.T]
    return [[float(end(column)) if len(column) else None for column in columns] for end in (np.min, np.max)]
