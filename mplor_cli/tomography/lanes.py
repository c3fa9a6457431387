"""Sixteen bootstrap replicates side by side, so that one trace of a LOR serves them all."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mplor_cli.base.jit import inlined
from mplor_cli.base.rng import stream, uniform

LANES = 16


@intrinsic
def add_scaled(context: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """target[at : at + LANES] += factor * source[start : start + LANES], for flat float32 arrays.

    The compiler will not vectorise a loop this short, since it cannot tell that the arrays differ.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)

        def pointer(place: int) -> Any:
            data = context.make_array(signature.args[place])(context, builder, arguments[place]).data
            return builder.bitcast(builder.gep(data, [arguments[place + 1]]), vector.as_pointer())

        first = builder.insert_element(ir.Constant(vector, None), arguments[4], ir.Constant(ir.IntType(32), 0))
        factors = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        product = builder.fmul(factors, builder.load(pointer(2), align=4), flags=["contract"])
        builder.store(builder.fadd(builder.load(pointer(0), align=4), product, flags=["contract"]), pointer(0), align=4)

    return types.void(target, types.int64, source, types.int64, types.float32), generate


@inlined
def times_drawn(key: np.uint64, identity: int, replicate: int) -> int:
    """How often an event is in a replicate: once in replicate 0, which is the data, else Poisson(1)."""
    if replicate == 0:
        return 1
    chance = uniform(stream(stream(key, identity), replicate))[1]
    count, term = 0, math.exp(-1.0)
    while chance > term and count < 16:
        chance -= term
        count += 1
        term /= count
    return count
