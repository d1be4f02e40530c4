"""How the results of each primitive depend on its operands. A rule may err only towards more."""

import math
from typing import Any

import numpy as np
from jax import lax

from jaxopt_degen.runtime.tracing.rearranging import rearrange
from jaxopt_degen.sparsity import windows
from jaxopt_degen.sparsity.dependence import (
    Fixed,
    Moving,
    Opaque,
    Value,
    check_size,
    in_common,
    union,
)

# A derivative is linear in the direction, so no other function of single entries meets it.
_ENTRYWISE_NAMES = """
    add add_any sub neg div copy convert_element_type reduce_precision real imag conj complex name
    sharding_constraint
"""
_ENTRYWISE = frozenset(_ENTRYWISE_NAMES.split())


def propagate(equation: Any, values: list[Value]) -> list[Value]:
    """The results of an equation, of whose operands at least one is `Moving`."""
    name, params = equation.primitive.name, equation.params
    shapes = [atom.aval.shape for atom in equation.invars]
    results = [variable.aval.shape for variable in equation.outvars]
    first, shape = values[0], results[0]
    moving = [value for value in values if isinstance(value, Moving)]
    if name in _ENTRYWISE:
        return [union(values, shape)]
    match name:
        case "mul":
            factors = zip(values, values[::-1], strict=True)
            return [union((_where(other, value, shape) for value, other in factors), shape)]
        case "select_n":
            cases = enumerate(values[1:])
            return [union((_where(_equals(first, k), case, shape) for k, case in cases), shape)]
        case "reduce_sum":
            merged = moving[0].merged(params["axes"])
            return [merged.relabelled(merged.labels.reshape(shape))]
        case "cumsum":
            return [_running(moving[0], params["axis"], params["reverse"])]
        case "dot_general" if len(moving) == 1:
            return [_dot(params["dimension_numbers"], values, shapes, shape)]
        case "bcoo_dot_general" if isinstance(values[1], Fixed) and _is_sparse_product(
            shapes, values
        ):
            return [_sparse_product(params, values[1].array, moving[0], shape)]
        case "conv_general_dilated" if (
            len(moving) == 1 and moving[0] is first and _is_plain_convolution(params)
        ):
            return [_convolution(moving[0], params, shapes[1], shape)]
        case "gather" | "dynamic_slice":
            return [_gather(equation, moving[0], values[1:])]
        case "scatter" | "scatter-add" | "scatter-sub" | "dynamic_update_slice":
            return [_scatter(equation, values, shape)]
        case "triangular_solve":
            return [
                union((value.merged((len(shape) - 2, len(shape) - 1)) for value in moving), shape)
            ]
        case "fft":
            axes = range(len(shape) - len(params["fft_lengths"]), len(shape))
            return [moving[0].merged(axes).spread(shape)]
    sets, labels = in_common(values, shapes)
    if (moved := rearrange(name, params, labels)) is not None:
        return [Moving(sets, np.asarray(each)) for each in moved]
    everything = np.concatenate([each.ravel() for each in labels])
    whole = Moving(sets, everything).collected(np.zeros_like(everything), everything, ())
    return [whole.spread(each) for each in results]


def _equals(value: Value, number: int) -> Value:
    return Fixed.of(value.array == number) if isinstance(value, Fixed) else Opaque()


def _where(factor: Value, value: Value, shape: tuple[int, ...]) -> Value:
    """`value` without the entries at which `factor` is always 0."""
    if not (isinstance(factor, Fixed) and isinstance(value, Moving)):
        return value
    return value.relabelled(np.where(factor.array != 0, value.spread(shape).labels, np.int32(0)))


def _running(value: Moving, axis: int, reverse: bool) -> Moving:
    labels = value.labels
    check_size(labels.size * labels.shape[axis] / 2)
    later, earlier = np.tril_indices(labels.shape[axis])[:: -1 if reverse else 1]
    places = np.arange(labels.size).reshape(labels.shape)
    return value.collected(places.take(later, axis), labels.take(earlier, axis), labels.shape)


def _dot(dimensions: Any, values: list[Value], shapes: list[Any], shape: Any) -> Moving:
    side = int(isinstance(values[1], Moving))
    value, other = values[side], values[1 - side]
    assert isinstance(value, Moving)

    def in_three_axes(array: np.ndarray, side: int) -> np.ndarray:
        """The axes of the batch, the free ones and the summed ones."""
        summed, batch = dimensions[0][side], dimensions[1][side]
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(sizes)

    labels = in_three_axes(value.labels, side)
    width = in_three_axes(np.broadcast_to(False, shapes[1 - side]), 1 - side).shape[1]
    whole = *labels.shape[:2], width
    if isinstance(other, Fixed):
        batch, free, summed = in_three_axes(other.array, 1 - side).nonzero()
        check_size(batch.size * labels.shape[1])
        places = np.arange(math.prod(whole)).reshape(whole)
        result = value.collected(places[batch, :, free], labels[batch, :, summed], whole)
    else:
        result = value.relabelled(labels).merged([2]).spread(whole)
    return result.relabelled(result.labels.swapaxes(1, 1 + side).reshape(shape))


def _is_sparse_product(shapes: list[Any], values: list[Value]) -> bool:
    """Whether this multiplies a vector by a plain BCOO matrix whose entries do not move."""
    plain = [len(shape) for shape in shapes] == [1, 2, 1] and shapes[1][1] == 2
    return plain and not isinstance(values[0], Moving)


def _sparse_product(params: Any, indices: np.ndarray, vector: Moving, shape: Any) -> Value:
    ((summed, _), _), size = params["dimension_numbers"], vector.labels.size
    if len(summed) != 1:
        return vector.merged([0]).relabelled(np.ones(shape, np.int32))
    sources, targets = indices[:, summed[0]], indices[:, 1 - summed[0]]
    inside = (sources < size) & (targets < shape[0])
    return vector.collected(targets[inside], vector.labels[sources[inside]], shape)


def _is_plain_convolution(params: dict[str, Any]) -> bool:
    return params["feature_group_count"] == params["batch_group_count"] == 1


def _convolution(value: Moving, params: dict[str, Any], kernel: Any, shape: Any) -> Moving:
    """Each result depends on its whole window, in every channel."""
    numbers = params["dimension_numbers"]
    window = [kernel[axis] for axis in numbers.rhs_spec[2:]]
    check_size(math.prod(shape) * math.prod(window) * kernel[numbers.rhs_spec[1]])
    compact = Moving.of(value.rows(), value.labels.shape)
    check_size(compact.labels.size)  # So float32 holds the labels exactly.
    patches = lax.conv_general_dilated_patches(
        compact.labels.astype(np.float32),
        window,
        **{
            key: params[key]
            for key in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")
        },
        dimension_numbers=numbers,
        precision=lax.Precision.HIGHEST,
    )
    seen = compact.relabelled(np.asarray(patches).astype(np.int32))
    return seen.merged([numbers.out_spec[1]]).spread(shape)


def _indices(values: list[Value], atoms: Any) -> list[np.ndarray]:
    """The values of index arrays, with zeros for those that are not known."""
    return [
        value.array if isinstance(value, Fixed) else np.zeros(atom.aval.shape, atom.aval.dtype)
        for value, atom in zip(values, atoms, strict=True)
    ]


def _unknown(values: list[Value]) -> list[int]:
    return [k for k, value in enumerate(values) if not isinstance(value, Fixed)]


def _gather(equation: Any, source: Moving, indices: list[Value]) -> Moving:
    """Along an axis whose index is not known, any entry may be taken."""
    axes = _unknown(indices)
    if equation.primitive.name == "gather":
        axes = equation.params["dimension_numbers"].start_index_map if axes else []
    source = source.blurred(axes) if axes else source
    places = windows.places(equation, _indices(indices, equation.invars[1:]))
    return source.relabelled(np.append(source.labels, np.int32(0))[places])


def _scatter(equation: Any, values: list[Value], shape: tuple[int, ...]) -> Value:
    """Along an axis whose index is not known, an update may go anywhere and replaces nothing."""
    name, atoms = equation.primitive.name, equation.invars
    check_size(math.prod(shape))
    if name == "dynamic_update_slice":
        updates, axes, indices = values[1], _unknown(values[2:]), _indices(values[2:], atoms[2:])
    else:
        updates, dimensions = values[2], equation.params["dimension_numbers"]
        axes = dimensions.scatter_dims_to_operand_dims if _unknown(values[1:2]) else []
        indices = _indices(values[1:2], atoms[1:2])
    places = windows.places(equation, indices)
    kept, inside = values[0], places >= 0
    if name in ("scatter", "dynamic_update_slice") and not axes:
        untouched = np.ones(shape, bool)
        untouched.flat[places[inside]] = False
        kept = _where(Fixed.of(untouched), kept, shape)
    if isinstance(updates, Moving):
        updates = updates.collected(places[inside], updates.labels[inside], shape)
        updates = updates.blurred(axes) if axes else updates
    return union([kept, updates], shape)
