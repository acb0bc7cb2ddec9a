"""A square matrix under rank-one updates, stored as a plain array or in tiles with a backlog.

Each update of a plain array costs a pass over its memory. The tiled form defers updates to a
backlog, and applies several in one pass. Every entry still receives the same terms in the same
order, so the two forms agree bitwise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ucbms_jax.arrays.control_flow import when
from ucbms_jax.arrays.indexing import column_of, get, put

_TERMS, _TILE = 8, 32  # a tile's part of the backlog's rows stays in a core's registers


class Tiled(NamedTuple):
    tiles: Array  # [S/T, S, T], for tiles of T columns
    columns: Array  # [terms, S], the column vectors of the deferred updates
    rows: Array  # [terms, S/T, T], their row vectors
    terms: Array  # the number of deferred updates


Matrix = Array | Tiled


def tiled(matrix: Array) -> Tiled:
    tiles = _split(matrix).transpose(1, 0, 2)
    columns, rows = jnp.zeros((_TERMS, len(matrix))), jnp.zeros((_TERMS, len(tiles), _TILE))
    return Tiled(tiles, columns, rows, jnp.zeros((), jnp.int32))


def plain(matrix: Matrix) -> Array:
    if not isinstance(matrix, Tiled):
        return matrix
    size = matrix.tiles.shape[1]
    rows = _if_used(matrix, jnp.arange(_TERMS)[:, None, None], matrix.rows)
    return _with_backlog(matrix._replace(rows=rows)).transpose(1, 0, 2).reshape(size, -1)[:, :size]


def row_of(matrix: Matrix, index: Array) -> Array:
    if not isinstance(matrix, Tiled):
        return get(matrix, index)
    row = lax.dynamic_index_in_dim(matrix.tiles, index, axis=1, keepdims=False)
    for term in range(_TERMS):
        row += _if_used(matrix, term, get(matrix.columns, term, index)) * matrix.rows[term]
    return row.ravel()[: matrix.tiles.shape[1]]


def column_in(matrix: Matrix, index: Array) -> Array:
    if not isinstance(matrix, Tiled):
        return column_of(matrix, index)
    tile, place = jnp.divmod(index.astype(jnp.uint32), _TILE)
    column = column_of(get(matrix.tiles, tile), place)
    for term in range(_TERMS):
        column += matrix.columns[term] * _if_used(matrix, term, get(matrix.rows, term, tile, place))
    return column


def plus_outer(matrix: Matrix, column: Array, row: Array) -> Matrix:
    if not isinstance(matrix, Tiled):
        return matrix + column[:, None] * row
    matrix = matrix._replace(
        columns=put(matrix.columns, column, matrix.terms),
        rows=put(matrix.rows, _split(row), matrix.terms),
        terms=matrix.terms + 1,
    )
    return when(
        matrix.terms == _TERMS,
        lambda full: full._replace(tiles=_with_backlog(full), terms=0 * full.terms),
        matrix,
    )


def identity_like(matrix: Matrix) -> Matrix:
    if not isinstance(matrix, Tiled):
        return jnp.eye(len(matrix))
    tile, row, place = jnp.indices(matrix.tiles.shape, jnp.int32, sparse=True)
    ones = (row == tile * _TILE + place).astype(float)
    return matrix._replace(tiles=ones, terms=jnp.zeros_like(matrix.terms))


def _split(rows: Array) -> Array:
    padding = [(0, 0)] * (rows.ndim - 1) + [(0, -rows.shape[-1] % _TILE)]
    return jnp.pad(rows, padding).reshape(*rows.shape[:-1], -1, _TILE)


def _if_used(matrix: Tiled, term: int | Array, factor: Array) -> Array:
    return jnp.where(term < matrix.terms, factor, 0)


def _with_backlog(matrix: Tiled) -> Array:
    tiles = matrix.tiles
    for term in range(_TERMS):
        tiles += matrix.columns[term][:, None] * matrix.rows[term][:, None]
    return tiles
