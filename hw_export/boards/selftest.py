"""The script of the self-test: requests to send to the link, and the replies that it must give."""

from collections.abc import Iterator

from hw_export.link.frames import NUMBERS, Command, Frames, Status
from hw_export.ports.vectors import Vectors
from hw_export.shell import Shell

EXPECT = 0x100  # an entry is a byte to send, or this plus a byte that must arrive
# With nine bits an entry, that fills one block RAM of most families.
_ENTRIES = 512


def exchanges(shell: Shell, vectors: Vectors) -> Iterator[tuple[bytes, bytes]]:
    """Yield a request for each vector, and the reply that it must get."""
    frames = Frames(shell)
    for i, (inputs, outputs) in enumerate(zip(vectors.inputs, vectors.outputs, strict=True)):
        guarded = vectors.guarded is not None and vectors.guarded[i]
        status = Status.ACCEPTED | Status.GUARDED if guarded else Status.ACCEPTED
        number, saturated = i % NUMBERS, shell.saturated(inputs[None])[0]
        yield frames.request(Command.STEP, number, inputs), frames.reply(number, status, outputs, saturated)


def selftest_script(shell: Shell, vectors: Vectors) -> tuple[list[int], int]:
    """Return the entries, and how many of the first vectors they hold: as many as fit, and at least one."""
    entries: list[int] = []
    for count, (request, reply) in enumerate(exchanges(shell, vectors)):
        if entries and len(entries) + len(request) + len(reply) > _ENTRIES:
            return entries, count
        entries += [*request, *(EXPECT + byte for byte in reply)]
    return entries, len(vectors)
