"""Linear maps that carry a hand-written adjoint.

JAX transposes a slice into a pad, which XLA's CPU back end does not vectorise, so the automatic
adjoint of a stencil costs many times the stencil. `custom_vjp` would cure that but rules out `jvp`,
and `linear_call` rules out `vmap`. One small primitive keeps all three.
"""

from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Map = Callable[..., Sequence[Array]]

_linear = Primitive("nlrd_linear")
_linear.multiple_results = True


def linear(forward: Map, adjoint: Map, *arrays: Array) -> Sequence[Array]:
    """Return `forward(*arrays)`, and use `adjoint` in reverse mode. Neither may close over a tracer."""
    return _linear.bind(*arrays, forward=forward, adjoint=adjoint)


def _apply(*arrays: Array, forward: Map, adjoint: Map) -> list[Array]:
    return list(forward(*arrays))


def _shapes(*avals: ShapedArray, forward: Map, adjoint: Map | None) -> list[ShapedArray]:
    results = jax.eval_shape(forward, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))
    return [avals[0].update(shape=r.shape, dtype=r.dtype, weak_type=False) for r in results]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], **maps: Map
) -> tuple[Sequence[Array], Sequence[Array]]:
    return _linear.bind(*primals, **maps), _linear.bind(*map(ad.instantiate_zeros, tangents), **maps)


def _transpose(
    cotangents: Sequence[Array], *arrays: Array | ad.UndefinedPrimal, forward: Map, adjoint: Map
) -> list[Array | None]:
    results = linear(adjoint, forward, *map(ad.instantiate_zeros, cotangents))
    return [r if ad.is_undefined_primal(a) else None for r, a in zip(results, arrays, strict=True)]


def _leading(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """Each array with the batch as its first axis."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    return [
        jax.numpy.broadcast_to(a, (size, *a.shape)) if axis is None else jax.numpy.moveaxis(a, axis, 0)
        for a, axis in pairs
    ]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], forward: Map, adjoint: Map
) -> tuple[Sequence[Array], list[int]]:
    results = linear(jax.vmap(forward), jax.vmap(adjoint), *_leading(arrays, axes))
    return results, [0] * len(results)


_linear.def_impl(_apply)
_linear.def_abstract_eval(_shapes)
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch


_bilinear = Primitive("nlrd_bilinear")
Product = Callable[..., Array]
_Operand = Array | ad.UndefinedPrimal


def bilinear(forward: Product, to_left: Product, to_right: Product, left: Array, right: Array) -> Array:
    """Return `forward(left, right)`. Its adjoints are `to_left(y, right)` and `to_right(left, y)`."""
    return _bilinear.bind(left, right, maps=(forward, to_left, to_right))


def _product(left: Array, right: Array, maps: Sequence[Product]) -> Array:
    return maps[0](left, right)


def _product_shape(*avals: ShapedArray, maps: Sequence[Product]) -> ShapedArray:
    return _shapes(*avals, forward=lambda *arrays: [maps[0](*arrays)], adjoint=None)[0]


def _product_transpose(
    y: Array | ad.Zero, left: _Operand, right: _Operand, maps: Sequence[Product]
) -> tuple[Array | None, Array | None]:
    y = ad.instantiate_zeros(y)
    return (maps[1](y, right), None) if ad.is_undefined_primal(left) else (None, maps[2](left, y))


def _product_batch(
    arrays: Sequence[Array], axes: Sequence[int | None], maps: Sequence[Product]
) -> tuple[Array, int]:
    forward, to_left, to_right = map(jax.vmap, maps)
    return bilinear(forward, to_left, to_right, *_leading(arrays, axes)), 0


_bilinear.def_impl(_product)
_bilinear.def_abstract_eval(_product_shape)
mlir.register_lowering(_bilinear, mlir.lower_fun(_product, multiple_results=False))
ad.defjvp(
    _bilinear,
    lambda change, left, right, maps: _bilinear.bind(change, right, maps=maps),
    lambda change, left, right, maps: _bilinear.bind(left, change, maps=maps),
)
ad.primitive_transposes[_bilinear] = _product_transpose
batching.primitive_batchers[_bilinear] = _product_batch
