"""Products of a value with the sum of the scores before it, for a ladder of lags at once.

Time is cut into pieces. At a lag of n pieces, the sum Z runs over the present piece so far, over
the n − 1 pieces before it, and over half of one more, since the present one is half full on
average. Only the first of these parts changes within a piece, and all lags share it. So a step adds
to two sums, whatever the number of lags, and each lag's total takes them in when the piece ends.
"""

from typing import NamedTuple

from .._compiler.simd import Lanes, Vector, jit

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


SCORE_ROWS = Scores(present=1, finished=LAG_COUNT, cumulative=1, midpoints=HISTORY)


def piece_rows(values: int) -> Piece:
    return Piece(plain=values, weighted=values)


def product_rows(values: int) -> Products:
    return Products(plain=values, lagged=LAG_COUNT * values)


@jit
def add(piece: Piece, j: int, value: Lanes, weighted: Lanes) -> None:
    piece.plain[j] += value
    piece.weighted[j] += weighted


@jit
def add_to_totals(piece: Piece, scores: Scores, products: Products) -> None:
    count = len(piece.plain)
    for j in range(count):
        plain, weighted = piece.plain[j], piece.weighted[j]
        products.plain[j] += plain
        for lag in range(LAG_COUNT):
            products.lagged[lag * count + j] += plain * scores.finished[lag] + weighted


@jit
def clear(piece: Piece) -> None:
    for j in range(len(piece.plain)):
        piece.plain[j] = 0.0
        piece.weighted[j] = 0.0


@jit
def begin_piece(scores: Scores, number: int) -> None:
    """The piece that has ended is filed in the ring under the `number` of the new one."""
    before, ended = scores.cumulative[0], scores.present[0]
    cumulative = before + ended
    scores.midpoints[number % HISTORY] = before + ended / 2
    scores.cumulative[0], scores.present[0] = cumulative, 0.0
    for lag in range(LAG_COUNT):
        scores.finished[lag] = cumulative - scores.midpoints[(number + 1 - LAGS[lag]) % HISTORY]
