"""torch's matrix products and factorisations, written on a tape as calls of SciPy's BLAS and LAPACK."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import cython_blas, cython_lapack

from zoo.posterior.native.formulas import Uncovered, exported
from zoo.posterior.native.operations import lower_triangle, operation, upper_triangle
from zoo.posterior.native.tape import Array, Tape

# Up to this many multiplications for each matrix, a plain loop is quicker than a call of BLAS.
_SMALL = 64
_BLOCK = 64


@cache
def _routine(name: str) -> int:
    found = exported(cython_blas, name) or exported(cython_lapack, name)
    if not found:
        raise Uncovered(name)
    return found


def _leading(x: Array) -> int:
    """The leading dimension of matrices in Fortran's order, or 0 if they are not in it."""
    (rows, columns), (down, across) = x.shape[-2:], x.strides[-2:]
    if rows > 1 and down != x.itemsize:
        return 0
    if columns == 1:
        return rows
    return across // x.itemsize if across >= rows * x.itemsize and not across % x.itemsize else 0


def _columns(tape: Tape, shape: tuple[int, ...], dtype: Any = float) -> Array:
    return tape.empty((*shape[:-2], shape[-1], shape[-2]), dtype).mT


def _stored(tape: Tape, x: Array, batch: tuple[int, ...]) -> tuple[bool, Array, int]:
    """As BLAS takes it: whether it is transposed, the array, and its leading dimension."""
    if not (_leading(x) or _leading(x.mT)):
        x = np.ascontiguousarray(x) if tape.owner(x) is None else tape.apply("copy", x)
    return not _leading(x), np.broadcast_to(x, (*batch, *x.shape[-2:])), _leading(x) or _leading(x.mT)


def _require_real(*arrays: Array) -> None:
    if any(one.dtype == complex or not one.size for one in arrays):
        raise Uncovered


@operation("mm", "bmm")
def _product(tape: Tape, out: Array, a: Array, b: Array) -> None:
    batch, (rows, inner), columns = out.shape[:-2], a.shape[-2:], b.shape[-1]
    kind = "z" if out.dtype == complex else "d"
    if inner == 1:
        tape.map("mul", out, a, b)
    elif rows * inner * columns <= _SMALL or rows == columns == 1:
        tape.reduce("add_product", out[..., None, :], a[..., None], b[..., None, :, :])
    elif rows == 1 or (columns > 1 and not _leading(out) and _leading(out.mT)):
        _product(tape, out.mT, b.mT, a.mT)
    elif not _leading(out):
        _product(tape, result := _columns(tape, out.shape, out.dtype), a, b)
        tape.map("copy", out, result)
    elif columns == 1:
        turned, a, leading = _stored(tape, a, batch)
        b = b if b.strides[-2] > 0 else tape.apply("copy", b)
        shape, step = (inner, rows) if turned else (rows, inner), b.strides[-2] // b.itemsize
        # Some BLAS multiply what was there by the 0, which keeps a NaN.
        arguments: tuple = "NT"[turned], *shape, 1.0, a, leading, b, step, 1.0, tape.map("copy", out, 0), 1
        tape.call(_routine(kind + "gemv"), batch, arguments, [out])
    else:
        (first, *left), (second, *right) = _stored(tape, a, batch), _stored(tape, b, batch)
        arguments = "NT"[first], "NT"[second], rows, columns, inner, 1.0, *left, *right, 0.0, out, _leading(out)
        tape.call(_routine(kind + "gemm"), batch, arguments, [out])


@operation("mv")
def _mv(tape: Tape, out: Array, a: Array, x: Array) -> None:
    _product(tape, out[:, None], a, x[:, None])


@operation("dot")
def _dot(tape: Tape, out: Array, a: Array, b: Array) -> None:
    tape.reduce("add_product", out, a, b)


@operation("addmm", "addmv", "baddbmm")
def _add_product(tape: Tape, out: Array, x: Array, a: Array, b: Array, beta: float, alpha: float) -> None:
    (_mv if b.ndim == 1 else _product)(tape, out, a, b)
    if alpha != 1:
        tape.map("mul", out, out, alpha)
    if beta:
        tape.map("add_product", out, out, x, beta)


def _factorised(tape: Tape, name: str, batch: tuple[int, ...], arguments: tuple, written: list[Array]) -> Array:
    """Calls a LAPACK routine, and returns its status."""
    status = tape.empty((*batch, 1))
    tape.call(_routine(name), batch, (*arguments, status), [*written, status])
    return tape.apply("from_int32", status[..., 0])


def _workspace(tape: Tape, batch: tuple[int, ...], size: int) -> tuple[Array, int]:
    return np.broadcast_to(tape.empty((size,)), (*batch, size)), size


@operation("_linalg_check_errors")
def _check(tape: Tape, _: Any, status: Array, *__: Any) -> None:
    tape.map("logical_or", tape.failed, tape.failed, status)


@operation("linalg_cholesky_ex")
def _cholesky(tape: Tape, outs: list[Array], x: Array, upper: bool, check: bool) -> None:
    """Some LAPACKs let a NaN pass. It then reaches the last pivot."""
    _require_real(x)
    (root, status), size = outs, x.shape[-1]
    root, x = (root.mT, x.mT) if upper else (root, x)
    work = root if _leading(root) else _columns(tape, x.shape)
    lower_triangle(tape, work, x)
    found = _factorised(tape, "dpotrf", x.shape[:-2], ("L", size, work, _leading(work)), [work])
    tape.map("maximum", status, found, tape.apply("isnan", work[..., -1, -1]))
    if work is not root:
        tape.map("copy", root, work)
    if check:
        _check(tape, None, status)


@operation("linalg_solve_triangular")
def _solve_triangular(tape: Tape, out: Array, a: Array, b: Array, upper: bool, left: bool, unit: bool = False) -> None:
    _require_real(a, b)
    if not _leading(out):
        if _leading(out.mT):
            return _solve_triangular(tape, out.mT, a.mT, b.mT, not upper, not left, unit)
        _solve_triangular(tape, result := _columns(tape, out.shape), a, b, upper, left, unit)
        tape.map("copy", out, result)
        return None
    if b is not out:
        tape.map("copy", out, b)
    turned, *matrix = _stored(tape, a, out.shape[:-2])
    form = "RL"[left], "LU"[upper != turned], "NT"[turned], "NU"[unit]
    return tape.call(
        _routine("dtrsm"), out.shape[:-2], (*form, *out.shape[-2:], 1.0, *matrix, out, _leading(out)), [out]
    )


@operation("cholesky_solve")
def _cholesky_solve(tape: Tape, out: Array, b: Array, root: Array, upper: bool) -> None:
    lower = root.mT if upper else root
    _solve_triangular(tape, out, lower, b, False, True)
    _solve_triangular(tape, out, lower.mT, out, True, True)


@operation("cholesky_inverse")
def _cholesky_inverse(tape: Tape, out: Array, root: Array, upper: bool) -> None:
    _require_real(root)
    size, inverse = root.shape[-1], _columns(tape, root.shape)
    lower_triangle(tape, inverse, root.mT if upper else root)
    _check(tape, None, _factorised(tape, "dtrtri", root.shape[:-2], ("L", "N", size, inverse, size), [inverse]))
    _product(tape, out, inverse.mT, inverse)


@operation("_linalg_eigh")
def _eigh(tape: Tape, outs: list[Array], x: Array, triangle: str, with_vectors: bool) -> None:
    """LAPACK complains aloud of a NaN, so it gets zeros for what is not finite, and the eigenvalues are NaN."""
    _require_real(x)
    batch, size = x.shape[:-2], x.shape[-1]
    work, values = _columns(tape, x.shape), tape.empty(x.shape[:-1])
    lower_triangle(tape, work, x if triangle.upper() == "L" else x.mT)
    spoilt = tape.reduce("add_product", tape.empty((*batch, 1, 1)), work, 0)
    tape.map("finite_or", work, work, 0)
    room = *_workspace(tape, batch, 1 + _BLOCK * size + 2 * size**2), *_workspace(tape, batch, 3 + 5 * size)
    status = _factorised(
        tape, "dsyevd", batch, ("NV"[with_vectors], "L", size, work, size, values, *room), [work, values]
    )
    tape.map("add", outs[0], values, tape.apply("where", status[..., None], math.nan, spoilt[..., 0]))
    if with_vectors:
        tape.map("add", outs[1], work, spoilt)


@operation("linalg_qr")
def _qr(tape: Tape, outs: list[Array], x: Array, mode: str) -> None:
    _require_real(x)
    if mode == "complete":
        raise Uncovered
    batch, (rows, columns), rank = x.shape[:-2], x.shape[-2:], min(x.shape[-2:])
    work, scales = tape.map("copy", _columns(tape, x.shape), x), tape.empty((*batch, rank))
    room = _workspace(tape, batch, _BLOCK * columns)
    _factorised(tape, "dgeqrf", batch, (rows, columns, work, rows, scales, *room), [work, scales])
    upper_triangle(tape, outs[1], work[..., :rank, :])
    if mode == "reduced":
        _factorised(tape, "dorgqr", batch, (rows, rank, rank, work, rows, scales, *room), [work])
        tape.map("copy", outs[0], work[..., :rank])


def _halves(x: Array) -> Array:
    """Where LAPACK's 32-bit integers start, in room for as many doubles."""
    return as_strided(x, strides=(*x.strides[:-1], 4))


def _lu(tape: Tape, x: Array, check: bool) -> tuple[Array, Array, Array]:
    """The factors, the pivots and the status."""
    _require_real(x)
    size = x.shape[-1]
    factors, packed = tape.map("copy", _columns(tape, x.shape), x), tape.empty(x.shape[:-1])
    status = _factorised(tape, "dgetrf", x.shape[:-2], (size, size, factors, size, packed), [factors, packed])
    if check:
        _check(tape, None, status)
    return factors, tape.apply("from_int32", _halves(packed)), status


@operation("linalg_lu_solve")
def _lu_solve(tape: Tape, out: Array, lu: Array, pivots: Array, b: Array, left: bool, adjoint: bool) -> None:
    _require_real(lu, b)
    if not left:
        out, b, adjoint = out.mT, b.mT, not adjoint
    batch, (size, count) = out.shape[:-2], out.shape[-2:]
    packed, work = tape.empty(pivots.shape), tape.map("copy", _columns(tape, out.shape), b)
    # In order, since each is written over the empty upper half of the one before.
    rows = tape.apply("add", tape.apply("within", tape.apply("sub", pivots, 1), size), 1)
    tape.map("to_int32", _halves(packed), rows, in_order=True)
    factors = np.broadcast_to(tape.map("copy", _columns(tape, lu.shape), lu), (*batch, size, size))
    arguments = "NT"[adjoint], size, count, factors, size, np.broadcast_to(packed, (*batch, size)), work, size
    _factorised(tape, "dgetrs", batch, arguments, [work])
    tape.map("copy", out, work)


@operation("_linalg_solve_ex")
def _solve(tape: Tape, outs: list[Array], a: Array, b: Array, left: bool, check: bool) -> None:
    factors, pivots, _ = parts = _lu(tape, a, check)
    out, b = (outs[0][..., None], b[..., None]) if outs[0].ndim < a.ndim else (outs[0], b)
    _lu_solve(tape, out, factors, pivots, b, left, False)
    for target, value in zip(outs[1:], parts, strict=True):
        tape.map("copy", target, value)


@operation("linalg_inv_ex")
def _inverse(tape: Tape, outs: list[Array], x: Array, check: bool) -> None:
    factors, pivots, status = _lu(tape, x, check)
    _lu_solve(tape, outs[0], factors, pivots, np.eye(x.shape[-1]), True, False)
    tape.map("copy", outs[1], status)
