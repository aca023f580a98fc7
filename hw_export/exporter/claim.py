"""What an export says of a plant whose limits it has proved: its files, its entry in the manifest and its sentences."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import yaml

from hw_export.circuit.guards import PLANT
from hw_export.files.tables import markdown_text
from hw_export.plant.certificate import certificate_text, outside_the_claim
from hw_export.plant.guards.drawing import drawing
from hw_export.plant.guards.proved import Proved, without_plant
from hw_export.plant.guards.starts import describe_box
from hw_export.ports import Interface
from hw_export.verilog import Rtl, emit_rtl


@dataclass(frozen=True)
class Claim:
    proved: Proved
    interface: Interface
    rtl: Rtl
    has_shell: bool

    def files(self) -> dict[str, str]:
        circuit, plant, polytope = self.proved
        text = yaml.safe_dump(
            {"plant": plant.text}, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120
        )
        return {
            "plant/plant.yml": text,
            "plant/certificate.json": certificate_text(plant, circuit, self.interface, polytope),
            "plant/safe_region.svg": drawing(self.proved, self.interface),
        }

    def entry(self) -> dict[str, Any]:
        return {"certificate": "plant/certificate.json", "guards": self._guards, "luts": self._luts}

    def summary(self) -> str:
        limits = ", ".join(map(" ".join, self.proved.plant.limit_texts))
        return f"proved for all time: {limits}. {self._cost()}"

    def for_readme(self) -> dict[str, Any]:
        circuit, plant, _ = self.proved
        return {
            "limits": [list(map(markdown_text, row)) for row in plant.limit_texts],
            "start": markdown_text(describe_box(plant, plant.start)),
            "cost": self._cost(),
            "scope": outside_the_claim(plant, circuit, self.interface, self.has_shell or None),
        }

    def _cost(self) -> str:
        if not self._guards:
            return "That takes no guards."
        luts = "" if self._luts is None else f", of about {self._luts:,} LUTs"
        return f"That takes {self._guards} guard{'s' * (self._guards > 1)}{luts}."

    @property
    def _guards(self) -> int:
        return sum(guard.name == PLANT for guard in self.proved.circuit.guards)

    @cached_property
    def _luts(self) -> int | None:
        """What the guards add to the estimate for portable Verilog. There is none for float32 sensors."""
        options = replace(self.rtl.options, optimize=True, primitives=False)
        circuits = self.proved.circuit, without_plant(self.proved.circuit)
        guarded, bare = (emit_rtl(own, self.interface, options).luts for own in circuits)
        return None if guarded is None or bare is None else max(guarded.total() - bare.total(), 0)
