"""Makes moments from published matrices, and from the output of the SQL macros."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigreg.errors import DataError, listed, quoted, warn
from bigreg.formula.design import INTERCEPT, ColumnKey, Design, Term, plain
from bigreg.moments.reducer import FoldSums
from bigreg.moments.sums import ColumnStats, Sums
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import factor_of
from bigreg.passes.rows import Counts
from bigreg.passes.scan import Origin, Scan
from bigreg.sources.opening import open_source

Vector = Mapping[str, float] | Sequence[float] | Floats
_MACRO_COLUMNS = ("term", "other", "rows", "n", "weight", "mean", "sscp")


class Summed(NamedTuple):
    """Moments made from a matrix, with their design and notes on what was assumed."""

    design: Design
    totals: FoldSums
    remarks: tuple[str, ...] = ()


def from_correlations(
    matrix: Any, names: Sequence[str] | None, n: float | None, means: Vector | None, std: Vector | None
) -> Summed:
    """Check the arguments of `Moments.from_correlations`, and make the moments."""
    matrix = _as_frame(matrix)
    if _is_macro_output(matrix):
        return _from_macro(matrix, names, n, means, std)
    names, r = _square(matrix, names)
    if np.abs(r.diagonal() - 1).max() > 1e-6 or np.abs(r).max() > 1 + 1e-6:
        raise DataError(
            "correlations lie from -1 to 1, with 1 on the diagonal. For other matrices use from_sscp."
        )
    n = _cases(n)
    scale = np.ones(len(names)) if std is None else _vector(std, "std", names)
    if (scale <= 0).any():
        raise DataError("std= must be above 0 for every column.")
    centre = np.zeros(len(names)) if means is None else _vector(means, "means", names)
    remarks = [
        *(["No standard deviations were given, so the estimates are standardised."] if std is None else []),
        *(
            ["No means were given, so they are taken as 0, and the intercept with them."]
            if means is None
            else []
        ),
    ]
    summed = _summed(names, r * np.outer(scale, scale) * (n - 1), centre, round(n), n, n)
    return summed._replace(remarks=tuple(remarks))


def from_sscp(
    matrix: Any, names: Sequence[str] | None, n: float | None, means: Vector | None, centered: bool
) -> Summed:
    """Check the arguments of `Moments.from_sscp`, and make the moments."""
    matrix = _as_frame(matrix)
    if _is_macro_output(matrix):
        return _from_macro(matrix, names, n, means)
    names, products = _square(matrix, names)
    if INTERCEPT in names and means is None and not centered:
        one = names.index(INTERCEPT)
        rest = [j for j in range(len(names)) if j != one]
        weight = float(products[one, one])
        if weight <= 0 or not rest:
            raise DataError(f"the matrix needs a positive count for {INTERCEPT}, and a column beside it.")
        names, centre = [names[j] for j in rest], products[one, rest] / weight
        products, n = products[np.ix_(rest, rest)], _cases(weight if n is None else n)
    elif INTERCEPT in names and not centered:
        raise DataError(f"the row {INTERCEPT} of the matrix gives the means. Leave out means=.")
    elif means is None:
        raise DataError(
            f"give means= and n=, or an uncentred matrix with a row and a column called {INTERCEPT}."
        )
    else:
        n = weight = _cases(n)
        centre = _vector(means, "means", names)
    if centered:
        return _summed(names, products, centre, round(n), n, weight)
    centred = products - weight * np.outer(centre, centre)
    summed = _summed(names, centred, centre, round(n), n, weight, products.diagonal())
    if not (blurred := np.flatnonzero(centred.diagonal() < 1e-9 * products.diagonal())).size:
        return summed
    remark = (
        f"Centring leaves {listed(names[j] for j in blurred)} fewer than 7 digits. Give centred sums instead."
    )
    warn(remark)
    return summed._replace(remarks=(remark,))


def _as_frame(matrix: Any) -> Any:
    if isinstance(matrix, np.ndarray | list | tuple):
        return np.atleast_1d(matrix) if isinstance(matrix, np.ndarray) else matrix
    if isinstance(matrix, Mapping):
        try:
            return pl.DataFrame(matrix, strict=False)
        except (pl.exceptions.PolarsError, TypeError, ValueError):
            raise DataError("the columns of the matrix must be named lists of one length.") from None
    source = open_source(matrix)
    scan = Scan(Origin.of(source, progress=False), source, list(source.schema), lambda batch, _: batch)
    frame = pl.concat([pl.DataFrame(schema=source.schema), *scan.map(lambda batch: batch)])
    index = getattr(matrix, "index", None)
    # pandas keeps the rows' names outside the columns.
    if not callable(index) and index is not None and {*map(str, index)} == {*frame.columns}:
        return frame[[[*map(str, index)].index(name) for name in frame.columns]]
    return frame


def _is_macro_output(matrix: Any) -> bool:
    return isinstance(matrix, pl.DataFrame) and set(_MACRO_COLUMNS) <= set(matrix.columns)


def _from_macro(frame: pl.DataFrame, *options: object) -> Summed:
    if any(option is not None for option in options):
        raise DataError("the output of bigreg_moments holds its own names, counts and means. Pass it alone.")
    entries = {(row["term"], row["other"]): row for row in frame.iter_rows(named=True)}
    names = list(dict.fromkeys(frame["term"]))
    if not names or len(entries) != frame.height or set(entries) != {(a, b) for a in names for b in names}:
        raise DataError("the output of bigreg_moments must hold each pair of terms once.")
    if frame.select("rows", "n", "weight").n_unique() > 1:
        raise DataError("the rows of these moments have different counts, so they come from several tables.")
    products = _square([[entries[a, b]["sscp"] for b in names] for a in names], names)[1]
    centre = _vector([entries[name, name]["mean"] for name in names], "mean", names)
    rows, n, weight = frame.select("rows", "n", "weight").row(0)
    return _summed(names, products, centre, int(rows), float(n), float(weight))


def _square(matrix: Any, names: Sequence[str] | None) -> tuple[list[str], Floats]:
    """The names and the whole matrix, of which one triangle may be left out."""
    own: list[str] = []
    if isinstance(matrix, pl.DataFrame):
        matrix, own = _labelled(matrix)
        names = own if names is None else names
    if not isinstance(names, Iterable) or isinstance(names, str):
        raise DataError('names= must list the columns of the matrix, as in names=["y", "a", "b"].')
    names = [str(name) for name in names]
    if len(set(names)) < len(names) or len(matrix) != len(names) or not names:
        raise DataError(f"the matrix has {len(matrix)} rows, so it needs as many distinct names.")
    try:
        ragged = [len(row) for row in matrix] == list(range(1, len(names) + 1))
        rows = [[*row, *[None] * (len(names) - len(row))] for row in matrix] if ragged else matrix
        values = np.array(rows, dtype=np.float64).reshape(len(names), len(names))
    except (TypeError, ValueError):
        raise DataError("the matrix must be a square of numbers, or its lower triangle.") from None
    if set(own) == set(names):
        # The matrix's own names in another order ask for that order, not for new labels.
        order = [own.index(name) for name in names]
        values = values[np.ix_(order, order)]
    values = np.where(np.isnan(values), values.T, values)
    slack = 1e-9 * np.sqrt(np.abs(np.outer(values.diagonal(), values.diagonal())))
    for bad, fault in (
        (~np.isfinite(values), "missing or infinite"),
        (abs(values - values.T) > slack, "not symmetric"),
    ):
        for i, j in np.argwhere(bad)[:1]:
            raise DataError(f"the matrix is {fault} at {quoted(names[i])} and {quoted(names[j])}.")
    return names, (values + values.T) / 2


def _labelled(frame: pl.DataFrame) -> tuple[list[tuple[Any, ...]], list[str]]:
    labels = [name for name, dtype in frame.schema.items() if dtype == pl.String]
    names = [name for name in frame.columns if name not in labels]
    rows = frame[names].rows()
    if not labels:
        return rows, names
    order = frame[labels[0]].to_list()
    if len(order) != len(names) or set(order) != set(names):
        raise DataError(f"the rows are called {listed(order)}, but the columns {listed(names)}.")
    return [rows[order.index(name)] for name in names], names


def _cases(n: object) -> float:
    if isinstance(n, bool) or not isinstance(n, Real) or not 1 < float(n) < np.inf:
        raise DataError(f"n= must be the number of cases, above 1, not {n!r}.")
    return float(n)


def _vector(given: Any, option: str, names: Sequence[str]) -> Floats:
    if isinstance(given, pl.DataFrame) and given.height == 1:
        given = given.row(0, named=True)
    try:
        by_name = hasattr(given, "keys")
        values = np.array([given[name] for name in names] if by_name else list(given), dtype=np.float64)
    except (KeyError, TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise DataError(f"{option}= must give a number for each of {listed(names)}.")
    return values


def _summed(
    names: Sequence[str],
    products: Floats,
    mean: Floats,
    rows: int,
    n: float,
    weight: float,
    uncentred: Floats | None = None,
) -> Summed:
    """Products that were centred here still carry the rounding of the `uncentred` squares."""
    squares = products.diagonal() if uncentred is None else uncentred
    norms = np.sqrt(np.where(squares == 0, 1, np.abs(squares)))
    if np.linalg.eigvalsh(products / np.outer(norms, norms))[0] < -1e-10:
        raise DataError(
            "no data could have this matrix: it is not positive semi-definite. Check it for a misprint, "
            "or leave out a column that the others nearly determine."
        )
    factor = factor_of(products, squares, None, 1e-13 if uncentred is None else 1e-14)
    variables = [plain(name) for name in names]
    unknown = np.full(len(names), np.nan)
    stats = ColumnStats(rows, n, weight, mean, np.zeros(len(names)), unknown, unknown)
    sums = Sums(tuple(ColumnKey(variable.key) for variable in variables), stats, factor)
    design = Design((), tuple(Term((variable,)) for variable in variables))
    return Summed(design, FoldSums(Counts(rows, rows), {None: sums}))
