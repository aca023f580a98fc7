"""The script of the self-test: requests to send to the link, and the replies that it must give."""

from collections.abc import Iterator

import numpy as np

from hw_export.link.frames import NUMBERS, Command, Frames, Status
from hw_export.ports.vectors import Vectors
from hw_export.shell import Shell

EXPECT = 0x100  # an entry is a byte to send, or this plus a byte that must arrive
# With nine bits an entry, that fills one block RAM of most families.
_ENTRIES = 512


def exchanges(shell: Shell, vectors: Vectors) -> Iterator[list[tuple[bytes, bytes]]]:
    """Yield the requests for each vector, with the replies that they must get. A STOP goes between two episodes."""
    frames = Frames(shell)
    stopped = frames.reply(0, Status.ACCEPTED | Status.SAFE, np.array(shell.safe_words), np.zeros(shell.sensors))
    for i, (inputs, outputs) in enumerate(zip(vectors.inputs, vectors.outputs, strict=True)):
        guarded = vectors.guarded is not None and vectors.guarded[i]
        first = vectors.starts is not None and vectors.starts[i]
        status = Status(Status.ACCEPTED | Status.GUARDED * bool(guarded) | Status.FIRST * bool(first))
        number, saturated = i % NUMBERS, shell.saturated(inputs[None])[0]
        step = frames.request(Command.STEP, number, inputs), frames.reply(number, status, outputs, saturated)
        yield [(frames.request(Command.STOP, 0), stopped), step] if first and i else [step]


def selftest_script(shell: Shell, vectors: Vectors) -> tuple[list[int], int]:
    """Return the entries, and how many of the first vectors they hold: as many as fit, and at least one."""
    entries: list[int] = []
    for count, own in enumerate(exchanges(shell, vectors)):
        added = [entry for request, reply in own for entry in (*request, *(EXPECT + byte for byte in reply))]
        if entries and len(entries) + len(added) > _ENTRIES:
            return entries, count
        entries += added
    return entries, len(vectors)
