"""The first stages, which --io-template shares: from a request to a guarded circuit and its words."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.exporter.request import Request
from hw_export.folder import manifest
from hw_export.ports import Interface
from hw_export.ports.io_file import read_channels
from hw_export.ports.layout import build_interface, flat_observations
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


def choose_words(request: Request) -> Worded:
    own = request.options
    if own.env is not None and own.observations is not None:
        raise ExportError("Both env and observations are given, and each would set the ranges. Give one.")
    circuit, saved = load_source(request.source.circuit if request.source else request.model, own.vecnormalize)
    io = own.io if own.io is None or isinstance(own.io, tuple) else read_channels(Path(own.io), circuit)
    with request.explained():
        circuit = add_guards(request.guarded(circuit), own.guard, io)
    request.check_none_lost(circuit)
    states = rollout_states(circuit, saved, own.env, own.env_kwargs, own.gym_packages, trust=own.trust)
    states = states if own.observations is None else flat_observations(circuit, own.observations)
    ends = None if states is None else _ends(states)
    if ends is None and request.has_policy_of(circuit):  # another policy may have another task, and other states
        circuit = replace(circuit, metadata={**request.earlier[-1].circuit.metadata, **circuit.metadata})
        ends = request.kept.get("env")
    seen = None if ends is None else np.array(ends, dtype=np.float32)
    with request.explained():
        interface = build_interface(circuit, own.input, own.obs_bits, own.action_bits, io, seen)
    # Words that an export passed on, as options or as its manifest, keep their origins.
    passed_on = isinstance(own.io, tuple) or Path(str(own.io)).name == manifest.NAME
    if request.source and passed_on and interface == request.source.interface:
        interface = request.source.interface
    return Worded(circuit, interface, saved, states, {"io": io, "env": ends})


def _ends(states: np.ndarray) -> list[list[float | None]]:
    columns = [column[np.isfinite(column)] for column in states.T]
    return [[float(end(column)) if len(column) else None for column in columns] for end in (np.min, np.max)]
