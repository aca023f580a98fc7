"""Vector operations that build and read a LUT's slopes along its pins.

With AVX-512 the slopes stay in registers. Other CPUs keep them in memory, as a row for each address.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.types import UniTuple, float32, intp, void

from sb3_dwc.kernels.vectors import (
    F32,
    I8,
    I32,
    I64,
    LANES,
    MAX_PINS,
    ROW,
    STRIP,
    Floats,
    load_columns,
    operation,
    pointer,
    shuffle,
    splat,
    strided,
)

_COLUMNS = UniTuple(Floats(LANES), MAX_PINS)  # each pin's slopes at 16 addresses


@operation(lambda array, start, stride, factors, _: void(array, intp, intp, factors, intp))
def mix_eight_rows(builder: Any, array: Any, start: Any, stride: Any, factors: Any, at: Any) -> None:
    """For each bit b of the rows' numbers, add to each row its neighbour along b, times row b of ``factors``."""
    kind = ir.VectorType(F32, ROW)
    places = [pointer(builder, array, strided(builder, start, stride, i), kind) for i in range(8)]
    rows = [builder.load(place, align=4) for place in places]
    for bit in range(3):
        factor = builder.load(pointer(builder, factors, strided(builder, at, I64(ROW), bit), kind), align=4)
        shares = [builder.fmul(factor, rows[i ^ 1 << bit], flags=["contract"]) for i in range(8)]
        rows = [builder.fadd(*pair, flags=["contract"]) for pair in zip(rows, shares, strict=True)]
    for row, place in zip(rows, places, strict=True):
        builder.store(row, place, align=4)


@operation(lambda rows, start, addresses, _: _COLUMNS(rows, intp, addresses, intp))
def gather_columns(builder: Any, rows: Any, start: Any, addresses: Any, index: Any) -> list[Any]:
    """Load the rows at 16 addresses and transpose them into one vector per pin. It beats six hardware gathers."""
    first = pointer(builder, rows, start, ir.VectorType(F32, ROW))
    samples = pointer(builder, addresses, index, I8)

    def row(i: int) -> Any:
        return builder.gep(first, [builder.zext(builder.load(builder.gep(samples, [I32(i)])), I64)])

    return load_columns(builder, row)[:MAX_PINS]


@operation(lambda table, *_: UniTuple(Floats(STRIP // 2), MAX_PINS)(table, float32, float32))
def slope_tables(builder: Any, table: Any, alpha: Any, beta: Any) -> list[Any]:
    """For each pin, a table's slopes along it: one for each setting of the other five pins."""
    size = STRIP // 2
    gain, share = splat(builder, alpha, size), splat(builder, beta, size)
    results = []
    for pin in range(MAX_PINS):
        halves = ([a for a in range(STRIP) if a >> pin & 1 == side] for side in (0, 1))
        low, high = (shuffle(builder, table, table, half) for half in halves)
        slopes = builder.fmul(gain, builder.fsub(high, low))
        for bit in range(MAX_PINS - 1):
            neighbours = shuffle(builder, slopes, slopes, [a ^ 1 << bit for a in range(size)])
            slopes = builder.fadd(slopes, builder.fmul(share, neighbours, flags=["contract"]), flags=["contract"])
        results.append(slopes)
    return results


@operation(lambda slopes, addresses, _: _COLUMNS(slopes, addresses, intp))
def permute_slopes(builder: Any, slopes: Any, addresses: Any, index: Any) -> list[Any]:
    """Look 16 addresses up in each of the ``slope_tables``, which AVX-512 does in its registers."""
    floats, words = ir.VectorType(F32, LANES), ir.VectorType(I32, LANES)
    place = pointer(builder, addresses, index, ir.VectorType(I8, LANES))
    address = builder.zext(builder.load(place, align=1), words)
    lowered = builder.lshr(address, words([1] * LANES))
    kind = ir.FunctionType(floats, [floats, words, floats])
    permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.vpermi2var.ps.512")
    columns = []
    for pin, table in enumerate(cgutils.unpack_tuple(builder, slopes)):
        below = words([(1 << pin) - 1] * LANES)
        others = builder.or_(builder.and_(address, below), builder.and_(lowered, builder.not_(below)))
        low, high = (shuffle(builder, table, table, list(range(first, first + LANES))) for first in (0, LANES))
        columns.append(builder.call(permute, [low, others, high]))
    return columns
