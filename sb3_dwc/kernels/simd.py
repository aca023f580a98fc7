"""Vector operations for numba, as generic LLVM IR that lowers to whatever the CPU has (AVX-512, AVX2, NEON).

LLVM's own vectoriser cannot use a packed word as a lane mask, which is what the LUT kernels live on.
Indices count elements from the start of a C-contiguous array, whatever its shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import overload

from sb3_dwc.kernels.vectors import (
    F32,
    I8,
    I16,
    I32,
    I64,
    LANES,
    MAX_PINS,
    ROW,
    STRIP,
    WIDE,
    Floats,
    intrinsic,
    join,
    lane_mask,
    load_columns,
    pointer,
    shuffle,
    splat,
    strided,
)


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(pointer(context, builder, array, args[0], args[1], ir.VectorType(F32, lanes)), align=4)

        return Floats(lanes)(array, types.intp), emit

    return load


def _broadcaster(lanes: int) -> Any:
    @intrinsic
    def broadcast(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return splat(builder, args[0], lanes)

        return Floats(lanes)(types.float32), emit

    return broadcast


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return left(left, right), emit

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Floats) and left == right else None

    overload(operation)(choose)


load, load_row, load_strip = _loader(LANES), _loader(ROW), _loader(STRIP)
broadcast, broadcast_row, broadcast_strip = _broadcaster(LANES), _broadcaster(ROW), _broadcaster(STRIP)
_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = pointer(context, builder, array, args[0], args[1], args[2].type)
        builder.store(args[2], place, align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, vector), emit


@intrinsic
def at_least(_: Any, left: Any, right: Any) -> Any:
    """Pack ``left >= right`` into a word."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(left.lanes))

    return types.Integer(f"uint{left.lanes}")(left, right), emit


@intrinsic
def maximum(_: Any, vector: Any, floor: Any) -> Any:
    """A NaN in ``vector`` stays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), args[1], args[0])

    return vector(vector, floor), emit


@intrinsic
def nonzero(_: Any, strip: Any) -> Any:
    """Pack ``strip != 0`` into a word."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.fcmp_unordered("!=", args[0], args[0].type(None)), I64)

    return types.int64(strip), emit


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest one, in a word that has one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), emit


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), emit


def _prefetcher(lines: int) -> Any:
    @intrinsic
    def prefetch(_: Any, array: Any, index: Any) -> Any:
        """Ask the cache for some lines of 64 bytes. They may lie past the end of the array."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = pointer(context, builder, array, args[0], args[1], I8)
            kind = ir.FunctionType(ir.VoidType(), [first.type, I32, I32, I32])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            for line in range(lines):
                builder.call(function, [builder.gep(first, [I64(64 * line)]), I32(0), I32(3), I32(1)])

        return types.void(array, types.intp), emit

    return prefetch


prefetch, prefetch_strip = _prefetcher(1), _prefetcher(STRIP // LANES)


def _ones_where(builder: Any, octets: list[Any]) -> Any:
    """1 in the lanes whose bit is set, and 0 in the rest. Two rows of a table are quicker than spreading the bits."""
    row = ir.VectorType(F32, 8)
    rows = ir.ArrayType(row, 256)([row([float(byte >> lane & 1) for lane in range(8)]) for byte in range(256)])
    table = builder.module.globals.get("lane_masks") or cgutils.global_constant(builder, "lane_masks", rows)
    return join(builder, [builder.load(builder.gep(table, [I32(0), builder.zext(i, I32)])) for i in octets])


@intrinsic
def add_where(_: Any, words: Any, index: Any, accumulator: Any, vector: Any) -> Any:
    """Add ``vector`` in the lanes whose bit is set in ``words[index]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, (total, addend) = pointer(context, builder, words, args[0], args[1], I16), args[2:]
        if WIDE:
            return builder.select(lane_mask(builder, builder.load(word)), builder.fadd(total, addend), total)
        first = builder.bitcast(word, I8.as_pointer())
        ones = _ones_where(builder, [builder.load(builder.gep(first, [I32(i)])) for i in range(2)])
        return builder.fadd(total, builder.fmul(ones, addend, flags=["contract"]), flags=["contract"])

    return accumulator(words, types.intp, accumulator, vector), emit


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four vectors, which share their shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fold(left: Any, right: Any, run: int) -> Any:
            lanes = 2 * left.type.count
            halves = ([i for i in range(lanes) if i // run % 2 == side] for side in (0, 1))
            return builder.fadd(*(shuffle(builder, left, right, half) for half in halves))

        sums = fold(fold(args[0], args[1], 8), fold(args[2], args[3], 8), 4)
        for distance in (2, 1):
            sums = builder.fadd(sums, shuffle(builder, sums, sums, [i ^ distance for i in range(LANES)]))
        values = [builder.extract_element(sums, I32(4 * i)) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(types.float32, 4)(a, b, c, d), emit


@intrinsic
def look_up(_: Any, table: Any, words: Any, addresses: Any, index: Any) -> Any:
    """Apply a uint64 truth table to six words of pin bits. Store the 16 addresses and return the word of outputs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def constant(value: int) -> Any:
            return splat(builder, I32(value), LANES)

        masks = [lane_mask(builder, word) for word in cgutils.unpack_tuple(builder, args[1])]
        narrow = splat(builder, I8(0), LANES)
        for pin, mask in enumerate(masks):
            narrow = builder.select(mask, builder.or_(narrow, splat(builder, I8(1 << pin), LANES)), narrow)
        address = builder.zext(narrow, ir.VectorType(I32, LANES))
        builder.store(narrow, pointer(context, builder, addresses, args[2], args[3], narrow.type), align=1)
        # Choosing a half of the table by the last pin keeps the shift in 32-bit lanes.
        low, high = (builder.trunc(builder.lshr(args[0], args[0].type(shift)), I32) for shift in (0, 32))
        half = builder.select(masks[-1], splat(builder, high, LANES), splat(builder, low, LANES))
        output = builder.and_(builder.lshr(half, builder.and_(address, constant(31))), constant(1))
        return builder.bitcast(builder.icmp_unsigned("!=", output, constant(0)), I16)

    return types.uint16(types.uint64, types.UniTuple(types.uint16, MAX_PINS), addresses, types.intp), emit


@intrinsic
def transpose_tile(_: Any, source: Any, start: Any, stride: Any, result: Any, to: Any, result_stride: Any) -> Any:
    """Copy 16 rows of 8 as 8 rows of 16."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def row(i: int) -> Any:
            return pointer(context, builder, source, args[0], strided(builder, args[1], args[2], i), F32)

        for i, column in enumerate(load_columns(builder, row)):
            place = pointer(context, builder, result, args[3], strided(builder, args[4], args[5], i), column.type)
            builder.store(column, place, align=4)

    return types.void(source, types.intp, types.intp, result, types.intp, types.intp), emit
