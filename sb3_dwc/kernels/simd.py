"""Vector operations for numba, as generic LLVM IR that lowers to whatever the CPU has (AVX-512, AVX2, NEON).

LLVM's own vectoriser cannot use a packed word as a lane mask, which is what the LUT kernels live on.
Indices count elements from the start of a C-contiguous array, whatever its shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.types import Integer, UniTuple, float32, int64, intp, uint16, uint64, void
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
    join,
    lane_mask,
    load_columns,
    operation,
    pointer,
    shuffle,
    splat,
    strided,
)


def _loader(lanes: int) -> Any:
    @operation(lambda array, _: Floats(lanes)(array, intp))
    def load(builder: Any, array: Any, index: Any) -> Any:
        return builder.load(pointer(builder, array, index, ir.VectorType(F32, lanes)), align=4)

    return load


def _broadcaster(lanes: int) -> Any:
    @operation(lambda _: Floats(lanes)(float32))
    def broadcast(builder: Any, value: Any) -> Any:
        return splat(builder, value, lanes)

    return broadcast


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @operation(lambda left, right: left(left, right))
    def apply(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right, flags=["contract"])

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Floats) and left == right else None

    overload(function)(choose)


load, load_row, load_strip = _loader(LANES), _loader(ROW), _loader(STRIP)
broadcast, broadcast_row, broadcast_strip = _broadcaster(LANES), _broadcaster(ROW), _broadcaster(STRIP)
_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@operation(lambda array, _, vector: void(array, intp, vector))
def store(builder: Any, array: Any, index: Any, vector: Any) -> None:
    alignment = 4 if isinstance(vector.type, ir.VectorType) else 2  # of floats, or of words of bits
    builder.store(vector, pointer(builder, array, index, vector.type), align=alignment)


@operation(lambda left, right: Integer(f"uint{left.lanes}")(left, right))
def at_least(builder: Any, left: Any, right: Any) -> Any:
    """Pack ``left >= right`` into a word."""
    return builder.bitcast(builder.fcmp_ordered(">=", left, right), ir.IntType(left.type.count))


@operation(lambda vector, floor: vector(vector, floor))
def maximum(builder: Any, vector: Any, floor: Any) -> Any:
    """A NaN in ``vector`` stays."""
    return builder.select(builder.fcmp_ordered("<", vector, floor), floor, vector)


@operation(lambda strip: int64(strip))
def nonzero(builder: Any, strip: Any) -> Any:
    """Pack ``strip != 0`` into a word."""
    return builder.bitcast(builder.fcmp_unordered("!=", strip, strip.type(None)), I64)


@operation(lambda _: int64(int64))
def lowest_bit(builder: Any, word: Any) -> Any:
    """The position of the lowest one, in a word that has one."""
    return builder.cttz(word, cgutils.true_bit)


@operation(lambda _: int64(int64))
def count_bits(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


def _prefetcher(lines: int) -> Any:
    @operation(lambda array, _: void(array, intp))
    def prefetch(builder: Any, array: Any, index: Any) -> None:
        """Ask the cache for some lines of 64 bytes. They may lie past the end of the array."""
        first = pointer(builder, array, index, I8)
        kind = ir.FunctionType(ir.VoidType(), [first.type, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(lines):
            builder.call(function, [builder.gep(first, [I64(64 * line)]), I32(0), I32(3), I32(1)])

    return prefetch


prefetch, prefetch_strip = _prefetcher(1), _prefetcher(STRIP // LANES)


def _ones_where(builder: Any, octets: list[Any]) -> Any:
    """1 in the lanes whose bit is set, and 0 in the rest. Two rows of a table are quicker than spreading the bits."""
    row = ir.VectorType(F32, 8)
    rows = ir.ArrayType(row, 256)([row([float(byte >> lane & 1) for lane in range(8)]) for byte in range(256)])
    table = builder.module.globals.get("lane_masks") or cgutils.global_constant(builder, "lane_masks", rows)
    return join(builder, [builder.load(builder.gep(table, [I32(0), builder.zext(i, I32)])) for i in octets])


@operation(lambda words, _, total, vector: total(words, intp, total, vector))
def add_where(builder: Any, words: Any, index: Any, total: Any, vector: Any) -> Any:
    """Add ``vector`` in the lanes whose bit is set in ``words[index]``."""
    word = pointer(builder, words, index, I16)
    if WIDE:
        return builder.select(lane_mask(builder, builder.load(word)), builder.fadd(total, vector), total)
    first = builder.bitcast(word, I8.as_pointer())
    ones = _ones_where(builder, [builder.load(builder.gep(first, [I32(i)])) for i in range(2)])
    return builder.fadd(total, builder.fmul(ones, vector, flags=["contract"]), flags=["contract"])


@operation(lambda *vectors: UniTuple(float32, 4)(*vectors))
def totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    """The sums of four vectors, which share their shuffles."""

    def fold(left: Any, right: Any, run: int) -> Any:
        lanes = 2 * left.type.count
        halves = ([i for i in range(lanes) if i // run % 2 == side] for side in (0, 1))
        return builder.fadd(*(shuffle(builder, left, right, half) for half in halves))

    sums = fold(fold(a, b, 8), fold(c, d, 8), 4)
    for distance in (2, 1):
        sums = builder.fadd(sums, shuffle(builder, sums, sums, [i ^ distance for i in range(LANES)]))
    return [builder.extract_element(sums, I32(4 * i)) for i in range(4)]


@operation(lambda table, words, addresses, _: uint16(uint64, UniTuple(uint16, MAX_PINS), addresses, intp))
def look_up(builder: Any, table: Any, words: Any, addresses: Any, index: Any) -> Any:
    """Apply a uint64 truth table to six words of pin bits. Store the 16 addresses and return the word of outputs."""

    def constant(value: int) -> Any:
        return splat(builder, I32(value), LANES)

    masks = [lane_mask(builder, word) for word in cgutils.unpack_tuple(builder, words)]
    narrow = splat(builder, I8(0), LANES)
    for pin, mask in enumerate(masks):
        narrow = builder.select(mask, builder.or_(narrow, splat(builder, I8(1 << pin), LANES)), narrow)
    address = builder.zext(narrow, ir.VectorType(I32, LANES))
    builder.store(narrow, pointer(builder, addresses, index, narrow.type), align=1)
    # Choosing a half of the table by the last pin keeps the shift in 32-bit lanes.
    low, high = (builder.trunc(builder.lshr(table, I64(shift)), I32) for shift in (0, 32))
    half = builder.select(masks[-1], splat(builder, high, LANES), splat(builder, low, LANES))
    output = builder.and_(builder.lshr(half, builder.and_(address, constant(31))), constant(1))
    return builder.bitcast(builder.icmp_unsigned("!=", output, constant(0)), I16)


@operation(lambda source, start, stride, result, *_: void(source, intp, intp, result, intp, intp))
def transpose_tile(builder: Any, source: Any, start: Any, stride: Any, result: Any, to: Any, pitch: Any) -> None:
    """Copy 16 rows of 8 that are ``stride`` apart, as 8 rows of 16 that are ``pitch`` apart."""
    columns = load_columns(builder, lambda i: pointer(builder, source, strided(builder, start, stride, i), F32))
    for i, column in enumerate(columns):
        builder.store(column, pointer(builder, result, strided(builder, to, pitch, i), column.type), align=4)
