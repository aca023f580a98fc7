"""Saying, in the files of an export, what they were made from and what their words measure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hw_export.circuit import Action, Circuit, Sensor
from hw_export.circuit.json_text import checksum
from hw_export.ports import Interface, Port
from hw_export.sources.envs.cautions import recorded_wrappers
from hw_export.sources.envs.labels import Label, circuit_labels
from hw_export.sources.envs.tasks import Task
from hw_export.sources.models.run_folder import as_json
from hw_export.verilog import syntax


def describe_origin(circuit: Circuit, quote: Callable[[str], str]) -> str:
    task = circuit.metadata.get("env_id")
    purpose = f"the task {quote(task)}" if isinstance(task, str) else "a task that it does not record"
    return f"the circuit with checksum {checksum(circuit)}, for {purpose}"


def with_task(circuit: Circuit, env: str | None, env_kwargs: Mapping[str, Any] | None) -> Circuit:
    """Record ``--env`` as the task of a circuit that has none. Only arguments that are plain data can be kept."""
    arguments = as_json(dict(env_kwargs or {}))
    if env is None or arguments is None or "env_id" in circuit.metadata:
        return circuit
    task = {"env_id": env} | ({"env_kwargs": arguments} if arguments else {})
    return replace(circuit, metadata={**circuit.metadata, **task})


def labelled(circuit: Circuit, interface: Interface) -> Interface:
    """Say what each word measures, where the task is a known one. The ports' names stay as they are."""
    if interface.kind == "bits":
        return interface
    try:
        sensors, actions = circuit_labels(circuit, None if recorded_wrappers(circuit) else Task.recorded(circuit))
    except ValueError:  # an export needs no environment
        return interface

    def label(ports: tuple[Port, ...], channels: Sequence[Sensor | Action], labels: list[Label]) -> tuple[Port, ...]:
        return tuple(
            replace(port, label=", ".join(filter(None, (known.name, known.unit)))) if known.name != own.name else port
            for port, own, known in zip(ports, channels, labels, strict=True)
        )

    inputs = label(interface.inputs, circuit.sensors, sensors)
    return Interface(interface.kind, inputs, label(interface.outputs, circuit.actions, actions))


def stamped(circuit: Circuit, files: Mapping[str, str]) -> dict[str, str]:
    """Start each Verilog and C file with what it was made from, since such files get copied into other projects."""
    line = f"// Made by sb3-dwc-export from {describe_origin(circuit, syntax.quote)}.\n"
    stamps = {name: line * (name.endswith((".v", ".c", ".h")) and not name.startswith("sim/")) for name in files}
    return {name: stamps[name] + text for name, text in files.items()}
