"""A SIMD vector type for numba: 8 or 16 float32 values, or lanes, with arithmetic on all at once.

LLVM does not vectorise an in-place FFT butterfly, as it cannot prove that the rows do not overlap.
It does map these explicit vectors onto whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

from xunwrap.kernels.jit import kernel

# Callers leave out an intrinsic's first argument, which type checkers cannot know.
intrinsic: Any = extending.intrinsic

# These are the features that numba compiles for and keys its cache by, so a cached kernel has the
# lanes of the process that loads it.
_FEATURES = getattr(config, "CPU_FEATURES", None)
LANES = 16 if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 8
"""One register of AVX-512 or AVX2. With 16 on AVX2 an FFT spills, and takes a third longer."""
_IR_TYPE = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="xunwrap.lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IR_TYPE))


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return float32 zeros that start on a cache line, so that no load of lanes straddles two."""
    count = prod(shape)
    buffer = np.zeros(count + LANES, np.float32)
    start = -buffer.__array_interface__["data"][0] // 4 % LANES
    return buffer[start : start + count].reshape(shape)


def _address(context: Any, builder: Any, kind: Any, args: Any) -> Any:
    data = context.make_array(kind)(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _IR_TYPE.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the lanes at a flat index of a contiguous float32 array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args), align=4)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write lanes at a flat index of a contiguous float32 array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args), align=4)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Broadcast one number to every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_IR_TYPE(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), generate


def _define(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda context, builder, sig, args: emit(builder, *args)

    @overload(function, jit_options={"forceinline": True})
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: apply(a, b)) if a == b == _lanes else None


_FUSE = ("contract",)
_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def turn_square(
    _: Any, source: Any, start: Any, pitch: Any, out: Any, to: Any, out_pitch: Any
) -> Any:
    """Transpose a square of `LANES` rows in registers, by interleaving its two halves in rounds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def rows(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            places = (builder.add(first, builder.mul(step, step.type(k))) for k in range(LANES))
            return [_address(context, builder, kind, (array, place)) for place in places]

        half = LANES // 2
        orders = [[h + k // 2 + k % 2 * LANES for k in range(LANES)] for h in (0, half)]
        masks = [ir.VectorType(ir.IntType(32), LANES)(order) for order in orders]
        values = [builder.load(row, align=4) for row in rows(source, *args[:3])]
        for _ in range(half.bit_length()):
            pairs = zip(values[:half], values[half:])
            values = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in masks]
        for value, row in zip(values, rows(out, *args[3:])):
            builder.store(value, row, align=4)

    return types.void(source, types.intp, types.intp, out, types.intp, types.intp), generate


@kernel
def transpose(image: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the transpose of a float32 image. Both are C-ordered."""
    rows, columns = image.shape
    if min(rows, columns) < LANES:
        for y in range(rows):
            for x in range(columns):
                out[x, y] = image[y, x]
        return
    for top in range(0, rows, LANES):
        for left in range(0, columns, LANES):
            y, x = min(top, rows - LANES), min(left, columns - LANES)
            turn_square(image, y * columns + x, columns, out, x * rows + y, rows)
