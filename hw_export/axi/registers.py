"""The AXI4-Lite register map, from which the Verilog, both drivers, the IP's description and the README are made."""

from typing import NamedTuple

from hw_export.circuit import Circuit
from hw_export.ports import Interface

# "DWC" and the version of the map.
IDENTITY = 0x44574301
# Vivado gives a block at least 4 KiB.
_FEWEST_ADDRESS_BITS = 12
_ARRAYS_AT = 0x40


class Register(NamedTuple):
    """``words`` registers of 32 bits, from byte ``offset`` on."""

    name: str
    offset: int
    access: str
    meaning: str
    words: int = 1


FIXED = (
    Register("ID", 0x00, "read", f"0x{IDENTITY:08x}, which is DWC in ASCII and the version of this map."),
    Register("CHECKSUM", 0x04, "read", "The checksum of the circuit and its words."),
    Register("STATUS", 0x08, "read", "The bits below."),
    Register("SUBMIT", 0x0C, "write", "Writing the checksum here hands OBS to the controller as one observation."),
    Register("STOP", 0x10, "write", "Writing 1 drives the safe action until the next observation is answered."),
    Register("PERIOD", 0x14, "read, write", "Cycles between samples. With 0, each observation is answered at once."),
    Register("TIMEOUT", 0x18, "read, write", "Cycles without an observation until the watchdog fires. 0 is never."),
    Register("TIMEOUTS", 0x1C, "read", "How often the watchdog has fired since the last reset."),
)
# From bit 0 up.
STATUS_BITS = {
    "READY": "ACTION answers the observation that was last submitted.",
    "PENDING": "An observation was accepted and is not answered yet.",
    "SAFE": "ACTION is the safe action.",
    "REFUSED": "The last write to SUBMIT was not the checksum, or part of OBS had not been written.",
    "ANY_SATURATED": "Some bit of SATURATED is set.",
    "GUARDED": "A guard changed this action.",
}


def status_bits(circuit: Circuit) -> dict[str, str]:
    first = "This action is the first since a reset, STOP or the watchdog cleared the memory."
    return STATUS_BITS | ({"FIRST": first} if circuit.registers else {})


def register_map(circuit: Circuit, interface: Interface) -> dict[str, Register]:
    """Return the registers of one design by name, in the order of their offsets."""
    arrays = (
        ("OBS", "read, write", "One word for each input. A value out of range saturates.", len(interface.inputs)),
        ("ACTION", "read", "One word for each output, as it is being driven.", len(interface.outputs)),
        ("SATURATED", "read", "One bit for each sensor, 32 to a register.", -(-len(circuit.sensors) // 32)),
    )
    registers, offset = list(FIXED), _ARRAYS_AT
    for name, access, meaning, words in arrays:
        registers.append(Register(name, offset, access, meaning, words))
        offset += 4 * words
    return {register.name: register for register in registers}


def address_bits(registers: dict[str, Register]) -> int:
    end = max(register.offset + 4 * register.words for register in registers.values())
    return max((end - 1).bit_length(), _FEWEST_ADDRESS_BITS)
