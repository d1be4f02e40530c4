"""Call the machine from a JAX program, and run for it the functions that it pauses for."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxopt_degen.native import kernel
from jaxopt_degen.runtime.tracing.threads import usable_cores
from jaxopt_degen.trees import repeat
from jaxopt_degen.vm.assembly import CACHE_LINE, Assembly, Pause

# XLA serves this many problems at a time at most, and as many as this much memory holds. With more,
# too many would wait while the function that others need is run.
_MOST_SERVED = 128
_MOST_BYTES = 2**28

# The first entry of the state is the function that is asked for, or this. See `Exchange`.
_FINISHED = -1


def call(
    program: Assembly,
    dtype: np.dtype,
    operands: Sequence[Array],
    varies: Sequence[bool],
    results: Sequence[Any],
    count: int,
) -> list[Array]:
    """The `results` for `count` problems."""
    inputs = [_as_cells(operands[k], dtype) for k in program.inputs]
    arrays = [program.header, program.code, program.tables, program.constants, *inputs]
    shapes = [jax.ShapeDtypeStruct(r.shape, _cell_type(r.dtype, dtype)) for r in results]
    if program.pauses:
        cells = _served(program, dtype, arrays, shapes, operands, varies, count)
    else:
        options = {"digest": program.digest, "cores": np.int32(usable_cores())}
        cells = kernel.call(f"machine_{dtype}", shapes, arrays, count, None, **options)
    return [array.astype(result.dtype) for array, result in zip(cells, results, strict=True)]


def _as_cells(array: Array, dtype: np.dtype) -> Array:
    """The entries as the machine holds them, all equally wide."""
    cells = array.astype(_cell_type(array.dtype, dtype))
    return -cells if array.dtype == bool else cells


def _cell_type(of: np.dtype, dtype: np.dtype) -> np.dtype:
    return dtype if of.kind == "f" else np.dtype(f"int{8 * dtype.itemsize}")


def _served(
    program: Assembly,
    dtype: np.dtype,
    arrays: list[Any],
    shapes: list[Any],
    operands: Sequence[Array],
    varies: Sequence[bool],
    count: int,
) -> list[Array]:
    """Several vectors of problems are under way. Each runs until it needs a function of XLA's."""
    lanes, cells = program.lanes, int(program.header[0])
    fitting = _MOST_BYTES // (cells * lanes * dtype.itemsize)
    seats = max(1, min(-(-count // lanes), _MOST_SERVED // lanes, fitting))
    rows, bits = min(count, seats * lanes), _cell_type(np.dtype(int), dtype)
    asked = max(sum(aval.size for aval in _sent(pause)) for pause in program.pauses)
    answered = max(sum(a.size for a in p.function.jaxpr.out_avals) for p in program.pauses)
    kept = [
        jnp.zeros(3 + 3 * seats, jnp.int32),
        jnp.zeros(seats * cells * lanes + CACHE_LINE // dtype.itemsize, dtype),
        *(jnp.zeros(shape.shape, shape.dtype) for shape in shapes),
    ]
    mail = jax.ShapeDtypeStruct((rows, asked), bits), jax.ShapeDtypeStruct((rows,), np.int32)
    serves = [
        functools.partial(_serve, p, dtype, operands, varies, answered) for p in program.pauses
    ]

    def turn(carry: tuple[Array, list[Array], Array]) -> tuple[Array, list[Array], Array]:
        _, kept, answers = carry
        *kept, requests, problems = kernel.call(
            f"resume_{dtype}",
            [*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in kept), *mail],
            [*arrays, *kept, answers],
            count,
            aliases={len(arrays) + k: k for k in range(len(kept))},
            digest=program.digest,
            cores=np.int32(1),
        )
        wanted = kept[0][0]
        answers = lax.switch(wanted + 1, [lambda *_: answers, *serves], requests, problems)
        return wanted != _FINISHED, kept, answers

    start = jnp.bool_(True), kept, jnp.zeros((rows, answered), bits)
    return repeat(lambda carry: carry[0], turn, start)[1][2:]


def _sent(pause: Pause) -> list[Any]:
    pairs = zip(pause.function.places, pause.given, strict=True)
    return [pause.function.jaxpr.in_avals[k] for k, origin in pairs if origin is None]


def _serve(
    pause: Pause,
    dtype: np.dtype,
    operands: Sequence[Array],
    varies: Sequence[bool],
    width: int,
    requests: Array,
    problems: Array,
) -> Array:
    """A row of results for each row of `requests`, as the bits of their cells."""
    jaxpr = pause.function.jaxpr
    origins = dict(zip(pause.function.places, pause.given, strict=True))

    def one(request: Array, problem: Array) -> Array:
        inputs, start = [], 0
        for k, aval in enumerate(jaxpr.in_avals):
            if k not in origins:
                inputs.append(lax.empty(aval.shape, aval.dtype))
            elif (origin := origins[k]) is not None:
                whole = operands[origin]
                inputs.append((whole[problem] if varies[origin] else whole).reshape(aval.shape))
            else:
                bits, start = request[start : start + aval.size], start + aval.size
                cells = lax.bitcast_convert_type(bits, _cell_type(aval.dtype, dtype))
                inputs.append(cells.astype(aval.dtype).reshape(aval.shape))
        results = [_as_cells(jnp.ravel(a), dtype) for a in jaxpr_as_fun(jaxpr)(*inputs)]
        row = jnp.concatenate([lax.bitcast_convert_type(a, request.dtype) for a in results])
        return jnp.pad(row, (0, width - row.size))

    if len(requests) == 1:
        return one(requests[0], problems[0])[None]
    return jax.vmap(one)(requests, problems)
