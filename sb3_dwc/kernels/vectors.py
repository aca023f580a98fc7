"""What numba's vector operations are built from: their type, their sizes, and pieces of LLVM IR."""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

LANES = 16  # samples in one packed uint16 of bits
ROW = 8  # floats in one row of a slope table: one per pin, padded
STRIP = 64  # columns of a matrix product that are summed at once, in as many registers as that takes
MAX_PINS = 6
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")  # what the kernels are compiled for
HAS_AVX2 = "+avx2" in _FEATURES
WIDE = "+avx512f" in _FEATURES  # 32 registers of 16 floats, and lane masks

I8, I16, I32, I64, F32 = ir.IntType(8), ir.IntType(16), ir.IntType(32), ir.IntType(64), ir.FloatType()


class Floats(types.Type):
    """A register of float32 values."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"floats{lanes}")


@register_model(Floats)
class _FloatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Floats) -> None:
        super().__init__(manager, vector, ir.VectorType(F32, vector.lanes))


def operation(signature_of: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Let kernels call a function that writes LLVM IR with a builder, and that they pass the other arguments.

    It gets an array as a pointer to its first element, and returns a tuple as a list.

    :param signature_of: From the types of a call's arguments, to those that it returns and takes.
    """

    def define(write: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args, args, strict=True)
            ]
            result = write(builder, *values)
            return context.make_tuple(builder, signature.return_type, result) if isinstance(result, list) else result

        return intrinsic(wraps(write)(lambda _, *kinds: (signature_of(*kinds), emit)))

    return define


def pointer(builder: Any, array: Any, index: Any, target: Any) -> Any:
    return builder.bitcast(builder.gep(array, [index]), target.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(order)), order))


def join(builder: Any, parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    low, high = join(builder, parts[: len(parts) // 2]), join(builder, parts[len(parts) // 2 :])
    return shuffle(builder, low, high, list(range(2 * low.type.count)))


def strided(builder: Any, start: Any, stride: Any, count: int) -> Any:
    return builder.add(start, builder.mul(stride, stride.type(count)))


def splat(builder: Any, value: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined), value, I32(0))
    return shuffle(builder, single, single, [0] * lanes)


def lane_mask(builder: Any, word: Any) -> Any:
    return builder.bitcast(word, ir.VectorType(ir.IntType(1), LANES))


def load_columns(builder: Any, row: Callable[[int], Any]) -> list[Any]:
    """Load and transpose 16 rows of 8, as many at a time as a register has lanes. ``row(i)`` points to row i.

    The loads put each run of four in place, so that no shuffle leaves its 128 bits.
    """
    lanes = LANES if WIDE else 8

    def interleave(first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
        return shuffle(builder, first, second, [run + i for run in range(0, lanes, 4) for i in pattern])

    def halves(i: int) -> list[Any]:
        first = builder.bitcast(row(i), ir.VectorType(F32, 4).as_pointer())
        return [builder.load(builder.gep(first, [I32(half)]), align=4) for half in range(2)]

    def transposed(top: int) -> Iterator[Any]:
        for runs in zip(*map(halves, range(top, top + lanes)), strict=True):
            a, b, c, d = (join(builder, runs[i::4]) for i in range(4))
            for i in 0, 2:
                ab, cd = (interleave(*pair, (i, lanes + i, i + 1, lanes + i + 1)) for pair in ((a, b), (c, d)))
                yield from (interleave(ab, cd, (j, j + 1, lanes + j, lanes + j + 1)) for j in (0, 2))

    parts = [list(transposed(top)) for top in range(0, LANES, lanes)]
    return [join(builder, column) for column in zip(*parts, strict=True)]
