"""Vector operations that build and read a LUT's slopes along its pins.

With AVX-512 the slopes stay in registers. Other CPUs keep them in memory, as a row for each address.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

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
    intrinsic,
    load_columns,
    pointer,
    shuffle,
    splat,
    strided,
)


@intrinsic
def mix_eight_rows(_: Any, array: Any, start: Any, stride: Any, factors: Any, at: Any) -> Any:
    """For each bit b of the rows' numbers, add to each row its neighbour along b, times row b of ``factors``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(F32, ROW)
        places = [
            pointer(context, builder, array, args[0], strided(builder, args[1], args[2], i), kind) for i in range(8)
        ]
        rows = [builder.load(place, align=4) for place in places]
        for bit in range(3):
            place = pointer(context, builder, factors, args[3], strided(builder, args[4], I64(ROW), bit), kind)
            factor = builder.load(place, align=4)
            shares = [builder.fmul(factor, rows[i ^ 1 << bit], flags=["contract"]) for i in range(8)]
            rows = [builder.fadd(*pair, flags=["contract"]) for pair in zip(rows, shares, strict=True)]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=4)

    return types.void(array, types.intp, types.intp, factors, types.intp), emit


@intrinsic
def gather_columns(_: Any, rows: Any, start: Any, addresses: Any, index: Any) -> Any:
    """Load the rows at 16 addresses and transpose them into one vector per pin. It beats six hardware gathers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = pointer(context, builder, rows, args[0], args[1], ir.VectorType(F32, ROW))
        samples = pointer(context, builder, addresses, args[2], args[3], I8)

        def row(i: int) -> Any:
            return builder.gep(first, [builder.zext(builder.load(builder.gep(samples, [I32(i)])), I64)])

        return context.make_tuple(builder, signature.return_type, load_columns(builder, row)[:MAX_PINS])

    return types.UniTuple(Floats(LANES), MAX_PINS)(rows, types.intp, addresses, types.intp), emit


@intrinsic
def slope_tables(_: Any, table: Any, alpha: Any, beta: Any) -> Any:
    """For each pin, a table's slopes along it: one for each setting of the other five pins."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = STRIP // 2
        gain, share = (splat(builder, value, size) for value in args[1:])
        results = []
        for pin in range(MAX_PINS):
            halves = ([a for a in range(STRIP) if a >> pin & 1 == side] for side in (0, 1))
            low, high = (shuffle(builder, args[0], args[0], half) for half in halves)
            slopes = builder.fmul(gain, builder.fsub(high, low))
            for bit in range(MAX_PINS - 1):
                neighbours = shuffle(builder, slopes, slopes, [a ^ 1 << bit for a in range(size)])
                slopes = builder.fadd(slopes, builder.fmul(share, neighbours, flags=["contract"]), flags=["contract"])
            results.append(slopes)
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(Floats(STRIP // 2), MAX_PINS)(table, types.float32, types.float32), emit


@intrinsic
def permute_slopes(_: Any, slopes: Any, addresses: Any, index: Any) -> Any:
    """Look 16 addresses up in each of the ``slope_tables``, which AVX-512 does in its registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats, words = ir.VectorType(F32, LANES), ir.VectorType(I32, LANES)
        place = pointer(context, builder, addresses, args[1], args[2], ir.VectorType(I8, LANES))
        address = builder.zext(builder.load(place, align=1), words)
        lowered = builder.lshr(address, words([1] * LANES))
        kind = ir.FunctionType(floats, [floats, words, floats])
        permute = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.vpermi2var.ps.512")
        columns = []
        for pin, table in enumerate(cgutils.unpack_tuple(builder, args[0])):
            below = words([(1 << pin) - 1] * LANES)
            others = builder.or_(builder.and_(address, below), builder.and_(lowered, builder.not_(below)))
            low, high = (shuffle(builder, table, table, list(range(first, first + LANES))) for first in (0, LANES))
            columns.append(builder.call(permute, [low, others, high]))
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(Floats(LANES), MAX_PINS)(slopes, addresses, types.intp), emit
