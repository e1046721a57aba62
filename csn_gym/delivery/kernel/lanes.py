"""Eight numbers in one SIMD value, as Numba types with ordinary arithmetic.

A slot's matrices are too small for a loop over their rows to vectorise well, but there are many
of one shape. The kernels therefore factor eight matrices at once, one in each lane. LLVM maps the
lanes to the vector registers that the processor has.

`Reals` and `Complexes` support `+ - *` with each other and with scalars, and `/` by a real.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from csn_gym._util.aliases import Array
from csn_gym._util.jit import allocating, kernel

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FLAGS = ("contract",)


class _LaneType(types.Type):
    pass


Reals = _LaneType("Reals")
Complexes = _LaneType("Complexes")


@register_model(_LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR if kind == Reals else _PAIR)


def _is_complex(kind: Any) -> bool:
    return kind == Complexes or isinstance(kind, types.Complex)


def _split(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The real vector of a value, followed by the imaginary one if it has one."""
    parts = cgutils.unpack_tuple(builder, value, 2) if _is_complex(kind) else [value]
    if isinstance(kind, _LaneType):
        return parts
    if not _is_complex(kind):
        parts = [context.cast(builder, value, kind, types.float64)]
    first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    heads = [builder.insert_element(_VECTOR(None), part, ir.IntType(32)(0)) for part in parts]
    return [builder.shuffle_vector(head, head, first) for head in heads]


def _emit(rule: Callable[..., list[Any]]) -> Callable[..., Any]:
    """Turn a rule on split values into a Numba code generator."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        parts = rule(builder, *(_split(context, builder, kind, value) for kind, value in pairs))
        return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)

    return generate


def _add(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [builder.fadd(a, b, flags=_FLAGS) for a, b in zip(x, y, strict=True)]


def _subtract(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [builder.fsub(a, b, flags=_FLAGS) for a, b in zip(x, y, strict=True)]


def _multiply(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    terms = [builder.fmul(a, b, flags=_FLAGS) for a in x for b in y]
    if len(terms) < 4:
        return terms
    return _subtract(builder, terms[:1], terms[3:]) + _add(builder, terms[1:2], terms[2:3])


def _divide(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    (divisor,) = y
    return [builder.fdiv(a, divisor) for a in x]


def _define_operator(symbols: tuple[Any, ...], rule: Callable[..., list[Any]]) -> None:
    def typer(x: Any, y: Any) -> Any:
        if isinstance(x, _LaneType) or isinstance(y, _LaneType):
            return Complexes if _is_complex(x) or _is_complex(y) else Reals
        return None

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for kinds in ((_LaneType, _LaneType), (_LaneType, types.Number), (types.Number, _LaneType)):
            lower_builtin(symbol, *kinds)(_emit(rule))


_define_operator((operator.add, operator.iadd), _add)
_define_operator((operator.sub, operator.isub), _subtract)
_define_operator((operator.mul, operator.imul), _multiply)
_define_operator((operator.truediv,), _divide)


@intrinsic
def spread(_: Any, x: Any) -> Any:
    """A scalar in every lane."""
    return (Complexes if _is_complex(x) else Reals)(x), _emit(lambda _, parts: parts)


@intrinsic
def conj(_: Any, x: Any) -> Any:
    """The complex conjugate."""
    return Complexes(x), _emit(lambda builder, z: [z[0], builder.fneg(z[1])])


@intrinsic
def real(_: Any, x: Any) -> Any:
    """The real part."""
    return Reals(x), _emit(lambda _, z: z[:1])


@intrinsic
def dot(_: Any, x: Any, y: Any) -> Any:
    """Re(conj(x) y)."""

    def rule(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        return _add(builder, _multiply(builder, a[:1], b[:1]), _multiply(builder, a[1:], b[1:]))

    return Reals(x, y), _emit(rule)


@intrinsic
def minus_product(_: Any, total: Any, x: Any, y: Any) -> Any:
    """total - x conj(y), in four fused operations."""

    def rule(builder: Any, z: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
        z = _subtract(builder, z, _multiply(builder, a, b[:1]))
        turned = _multiply(builder, a, b[1:])
        return _subtract(builder, z[:1], turned[1:]) + _add(builder, z[1:], turned[:1])

    return Complexes(total, x, y), _emit(rule)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """The square root of reals."""

    def rule(builder: Any, a: list[Any]) -> list[Any]:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        return [builder.call(root, a)]

    return Reals(x), _emit(rule)


@intrinsic
def larger(_: Any, x: Any, y: Any) -> Any:
    """The larger of two reals, and `y` where either is NaN."""

    def rule(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        return [builder.select(builder.fcmp_ordered(">", a[0], b[0]), a[0], b[0])]

    return Reals(x, y), _emit(rule)


def _view(context: Any, builder: Any, kind: Any, source: Any, shape: list[Any]) -> Any:
    view = context.make_array(kind)(context, builder)
    itemsize = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [itemsize]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    data = builder.bitcast(source.data, view.data.type)
    context.populate_array(
        view, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=source.meminfo
    )
    value = view._getvalue()  # noqa: SLF001 (Numba's guide to extensions gives no other way.)
    if context.enable_nrt:
        context.nrt.incref(builder, kind, value)
    return value


@intrinsic
def as_lanes(_: Any, array: Any) -> Any:
    """View 64-byte aligned floats (R, C, LANES) as Reals, or (R, C, 2, LANES) as Complexes."""
    kind = types.Array(Reals if array.ndim == 3 else Complexes, 2, "C")

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[:2]
        return _view(context, builder, kind, source, shape)

    return kind(array), generate


@intrinsic
def as_floats(_: Any, array: Any) -> Any:
    """The inverse of `as_lanes`, to reach single lanes."""
    extra = (LANES,) if array.dtype == Reals else (2, LANES)
    kind = types.Array(types.float64, array.ndim + len(extra), "C")

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        shape = cgutils.unpack_tuple(builder, source.shape)
        shape += [context.get_constant(types.intp, extent) for extent in extra]
        return _view(context, builder, kind, source, shape)

    return kind(array), generate


@kernel
def lane_of(matrix: Array, row: int, column: int, lane: int) -> complex:
    """One lane of an entry of a matrix of Complexes."""
    floats = as_floats(matrix)[np.uint64(row), np.uint64(column)]
    return complex(floats[0, np.uint64(lane)], floats[1, np.uint64(lane)])


@kernel
def set_lane(matrix: Array, row: int, column: int, lane: int, value: complex) -> None:
    floats = as_floats(matrix)[np.uint64(row), np.uint64(column)]
    floats[0, np.uint64(lane)] = value.real
    floats[1, np.uint64(lane)] = value.imag


@allocating
def _aligned(memory: Array) -> Array:
    """All but LANES of the entries."""
    skip = -np.int64(memory.ctypes.data // 8) % LANES
    return memory[skip : skip + len(memory) - LANES]


@allocating
def real_lanes(rows: int, columns: int) -> Array:
    """A matrix of zero Reals."""
    memory = np.zeros((rows * columns + 1) * LANES)
    return as_lanes(_aligned(memory).reshape((rows, columns, LANES)))


@allocating
def complex_lanes(rows: int, columns: int) -> Array:
    """A matrix of zero Complexes."""
    memory = np.zeros((rows * columns * 2 + 1) * LANES)
    return as_lanes(_aligned(memory).reshape((rows, columns, 2, LANES)))


@allocating
def unset_complex_lanes(rows: int, columns: int) -> Array:
    """The same with any content, which takes no time until it is written."""
    memory = np.empty((rows * columns * 2 + 1) * LANES)
    return as_lanes(_aligned(memory).reshape((rows, columns, 2, LANES)))


@intrinsic
def take_next(_: Any, counter: Any) -> Any:
    """Add one to counter[0] atomically, and return its value before that."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


@intrinsic
def gather(_: Any, matrix: Any, indices: Any, i: Any, j: Any) -> Any:
    """In each lane, the entry (indices[i, lane], indices[j, lane]) of a matrix whose columns lie in lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = context.make_array(matrix)(context, builder, values[0])
        table = context.make_array(indices)(context, builder, values[1])
        whole = ir.IntType(64)
        floats = builder.bitcast(source.data, ir.DoubleType().as_pointer())
        width = builder.mul(cgutils.unpack_tuple(builder, source.shape)[1], whole(2 * LANES))
        parts = [_VECTOR(None), _VECTOR(None)]
        for lane in range(LANES):
            offsets = [builder.add(builder.mul(index, whole(LANES)), whole(lane)) for index in values[2:]]
            row, column = (builder.load(builder.gep(table.data, [offset])) for offset in offsets)
            # Before the column lie as many real parts, and the imaginary parts of the whole batches.
            in_row = builder.add(column, builder.and_(column, whole(-LANES)))
            place = builder.add(builder.mul(row, width), in_row)
            for part in range(2):
                entry = builder.load(builder.gep(floats, [builder.add(place, whole(part * LANES))]))
                parts[part] = builder.insert_element(parts[part], entry, ir.IntType(32)(lane))
        return cgutils.pack_array(builder, parts)

    return Complexes(matrix, indices, types.int64, types.int64), generate
