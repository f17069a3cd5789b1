"""The public members that say what a model implies: margins, adjusted means and their differences."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl

from bigreg.errors import ModelError, listed, quoted
from bigreg.inference.estimates import limits
from bigreg.models.result import M, Result
from bigreg.numerics.arrays import Floats, table
from bigreg.scoring.rescan import Rescan
from bigreg.sources.storage import StorageOptions

if TYPE_CHECKING:
    from bigreg.scoring.response import LinearModel

MOST_CONTRASTS = 50_000
_CHUNK = 1_000


class WithMargins(Result[M]):
    """A result whose terms enter through a linear predictor."""

    def margins(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> pl.DataFrame:
        """Average marginal effects on `pred`, with errors by the delta method, in at most one pass.

        That of a number is the derivative through every term that uses it. That of a categorical or a
        Boolean is the change from the reference level. Each is averaged over the fitted rows, and is null if
        it is not estimable. The columns are `term, estimate, std_error, statistic, df, p_value, conf_low,
        conf_high`, after `outcome` if the model predicts several probabilities.

        Args:
            terms: The predictors, by default all.
            at: Values at which to hold predictors on every row, as in {"age": 40}. One that is given a list
                becomes a leading column, with the effects at each of its values.
            source: The fitted rows, for a fit that has none of its own.
            held_out: False, with `source`.
            storage_options: The keys and the endpoint for s3:// paths.

        Example:
            >>> import bigreg as br
            >>> fit = br.fit("data/trees.csv", "volume ~ poly(girth, 2) + height")
            >>> fit.margins("girth", at={"girth": [10, 18]})["estimate"].round(1).to_list()
            [2.5, 6.8]
        """
        from bigreg.scoring.margins import margins

        model = self._linear
        found = margins(model, terms, at, lambda: Rescan.of(model, source, held_out, storage_options))
        *held, term = found.labels
        own = [held.pop(), term] if model.predictor.response else [term]
        return self._table(held, "at_", own, self._figures(found.values, found.gradients))

    def means(
        self,
        by: str | Iterable[str],
        *,
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> pl.DataFrame:
        """Least-squares means, on the scale of the linear predictor. One that is not estimable is null.

        Other categoricals and Booleans are averaged with equal weights, and numbers are at their means. The
        columns are those of `margins`, with the `by` columns in place of `term`.

        Args:
            by: A categorical or Boolean predictor, or a list of them.
            source: The fitted rows, for a fit that has none of its own, if a mean has to be read from them.
            held_out: False, with `source`.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        from bigreg.scoring.means import means

        model = self._linear
        if not model.predictor.has_level:
            raise ModelError(
                "the level of the response depends on the effects of the groups, so there are no means. "
                "Their differences do not: use contrasts()."
            )
        found = means(model, by, lambda: Rescan.of(model, source, held_out, storage_options), "means")
        values = found.rows @ model.estimates.theta + found.constants
        values = np.where(np.abs(found.defects) <= 1, values, np.nan)
        figures = self._figures(values.ravel(), np.concatenate(found.rows))
        cells = [(name, levels * len(values)) for name, levels in found.cells]
        return self._table(cells, "by_", _outcomes(found.predictors, values.shape[1]), figures)

    def contrasts(
        self,
        by: str | Iterable[str],
        *,
        against: str = "pairwise",
        adjust: str | None = "tukey",
        source: Any = None,
        held_out: bool | None = None,
        storage_options: StorageOptions | None = None,
    ) -> pl.DataFrame:
        """Differences between the `means`, with p values and limits that allow for their number.

        The columns are those of `margins`, with `contrast`, such as "pro - basic", in place of `term`.

        Args:
            by: A categorical or Boolean predictor, or a list of them.
            against: "pairwise" for each mean less each earlier one, or "reference" for each less the first.
            adjust: "tukey", "holm", "bonferroni" or None.
            source: The fitted rows, for a fit that has none of its own, if a mean has to be read from them.
            held_out: False, with `source`.
            storage_options: The keys and the endpoint for s3:// paths.
        """
        from bigreg.inference.multiplicity import ADJUSTMENTS, adjusted
        from bigreg.scoring.means import means

        if not isinstance(against, str) or against not in ("pairwise", "reference"):
            raise ModelError(f'against= takes "pairwise" or "reference", not {quoted(against)}.')
        if not isinstance(adjust, str | None) or adjust not in ADJUSTMENTS:
            raise ModelError(f"adjust= takes {listed(ADJUSTMENTS[:-1])} or None, not {quoted(adjust)}.")
        model = self._linear
        found = means(model, by, lambda: Rescan.of(model, source, held_out, storage_options), "contrasts")
        names = [", ".join(map(str, cell)) for cell in zip(*(own for _, own in found.cells), strict=True)]
        if against == "pairwise" and (count := len(names) * (len(names) - 1) // 2) > MOST_CONTRASTS:
            raise ModelError(
                f'there are {count:,} pairs, and the limit is {MOST_CONTRASTS:,}. Use against="reference".'
            )
        first, second = np.triu_indices(len(names) if against == "pairwise" else 1, 1, len(names))
        gaps = found.constants[second] - found.constants[first]
        gaps[~(np.abs(found.defects[second] - found.defects[first]) <= 1)] = np.nan
        families = []
        for rows in found.rows:
            chunks = []
            for some in np.array_split(np.arange(len(gaps)), len(gaps) // _CHUNK + 1):
                differences = rows[second[some]] - rows[first[some]]
                chunks.append(self._figures(differences @ model.estimates.theta + gaps[some], differences))
            figures = _joined(chunks)
            tested = np.isfinite(figures["p_value"])
            compared = len({*first[tested], *second[tested]})
            families.append(adjusted(figures, figures["df"], adjust, compared, model.confidence))
        labels = [f"{names[b]} - {names[a]}" for a, b in zip(first, second, strict=True)]
        own = [*_outcomes(found.predictors, len(labels)), ("contrast", labels * len(families))]
        return self._table([], "", own, _joined(families))

    @property
    def _linear(self) -> LinearModel:
        return cast("LinearModel", self._model)

    def _figures(self, values: Floats, gradients: Floats) -> dict[str, Floats]:
        """The columns of `limits`, and `df`."""
        estimates, gradients = self._model.estimates, np.nan_to_num(gradients, posinf=0, neginf=0)
        values = np.where(estimates.runs_off(gradients) | ~np.isfinite(values), np.nan, values)
        errors = np.where(np.isnan(values), np.nan, estimates.errors_of(gradients))
        df = estimates.df_of(gradients)
        return limits(values, errors, df, self._model.confidence) | {"df": df}

    def _table(
        self,
        predictors: Sequence[tuple[str, list[Any]]],
        prefix: str,
        own: Sequence[tuple[str, list[Any]]],
        figures: dict[str, Floats],
    ) -> pl.DataFrame:
        """A predictor whose name the table has taken gets the prefix."""
        frame = table(dict(own), **self._with_df(figures))
        for place, (name, values) in enumerate(predictors):
            while name in frame.columns:
                name = prefix + name
            frame.insert_column(place, pl.Series(name, values))
        return frame


def _outcomes(names: Sequence[str], each: int) -> list[tuple[str, list[Any]]]:
    return [("outcome", [name for name in names for _ in range(each)])] if names else []


def _joined(parts: Sequence[dict[str, Floats]]) -> dict[str, Floats]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
