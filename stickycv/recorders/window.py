"""Products of a value with the sum of the scores before it, for a ladder of lags at once.

Time is cut into pieces. At a lag of n pieces, the sum Z runs over the present piece so far, over
the n − 1 pieces before it, and over half of one more, since the present one is half full on
average. Only the first of these parts changes within a piece, and all lags share it. So a step adds
to two sums, whatever the number of lags, and each lag's total takes them in when the piece ends.

There is a score for each direction. Rows that depend on it hold the first direction's, and so on.
"""

from typing import NamedTuple

from .._compiler.simd import Vector, jit

WINDOW_PIECES = 16
LAGS = (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # in pieces
AT_HALF, AT_WINDOW = LAGS.index(WINDOW_PIECES // 2), LAGS.index(WINDOW_PIECES)
LAG_COUNT, HISTORY = len(LAGS), LAGS[-1]


class Scores(NamedTuple):
    """Sums of the score."""

    present: Vector  # over the present piece so far
    finished: Vector  # for each lag, the part of Z that lies in earlier pieces
    cumulative: Vector  # over all earlier pieces
    midpoints: Vector  # a ring: the cumulative sum up to the middle of each of the last pieces


class Piece(NamedTuple):
    """For some values, their sums over the present piece."""

    plain: Vector
    weighted: Vector  # times the part of Z that all lags share


class Products(NamedTuple):
    """For the same values, their totals."""

    plain: Vector
    lagged: Vector  # times Z: first all values at the shortest lag, and so on


def score_rows(pushes: int) -> Scores:
    return Scores(pushes, LAG_COUNT * pushes, cumulative=pushes, midpoints=HISTORY * pushes)


def piece_rows(values: int, pushes: int) -> Piece:
    return Piece(plain=values, weighted=values * pushes)


def product_rows(values: int, pushes: int) -> Products:
    return Products(plain=values, lagged=LAG_COUNT * values * pushes)


@jit
def add_to_totals(piece: Piece, scores: Scores, products: Products) -> None:
    count = len(piece.plain)
    for j in range(count):
        products.plain[j] += piece.plain[j]
    for k in range(len(scores.present)):
        for j in range(count):
            plain, weighted = piece.plain[j], piece.weighted[k * count + j]
            for lag in range(k * LAG_COUNT, (k + 1) * LAG_COUNT):
                products.lagged[lag * count + j] += plain * scores.finished[lag] + weighted


@jit
def clear(piece: Piece) -> None:
    piece.plain[:] = 0.0
    piece.weighted[:] = 0.0


@jit
def begin_piece(scores: Scores, number: int) -> None:
    """The piece that has ended is filed in the ring under the `number` of the new one."""
    for k in range(len(scores.present)):
        before, ended, ring = scores.cumulative[k], scores.present[k], k * HISTORY
        cumulative = before + ended
        scores.midpoints[ring + number % HISTORY] = before + ended / 2
        scores.cumulative[k], scores.present[k] = cumulative, 0.0
        for lag in range(LAG_COUNT):
            oldest = scores.midpoints[ring + (number + 1 - LAGS[lag]) % HISTORY]
            scores.finished[k * LAG_COUNT + lag] = cumulative - oldest
