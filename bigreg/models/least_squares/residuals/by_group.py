"""Each row's residual variables, by the model of its own group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bigreg.design.rows import sorted_runs
from bigreg.errors import DataError, listed
from bigreg.formula.design import Variable
from bigreg.numerics.arrays import Floats, Indices
from bigreg.passes.groups import Key, group_keys
from bigreg.passes.rules import columns_read
from bigreg.passes.scan import Origin, Scan
from bigreg.scoring.audit import Audit, Seen
from bigreg.scoring.augment import Augmented, warn_if_unweighted
from bigreg.scoring.predictor import Variables, outputs_of_each
from bigreg.scoring.rescan import Rescan, Scorable, require_columns
from bigreg.scoring.variables import RowVariables

SCORED_VALUES = 4_000_000
"""Batches are joined up to this size, so that each group has enough rows to be worth a step in Python."""


class GroupedRows(NamedTuple):
    """A batch, and for each fitted group in it, its rows and their variables."""

    batch: pl.DataFrame
    groups: list[tuple[Key, Indices, RowVariables]]


class _GroupAudit(NamedTuple):
    """Checks, group by group, that a pass saw the rows that were fitted."""

    audits: Mapping[Key, Audit]
    in_order: bool = False

    def empty(self) -> dict[Key, Seen]:
        return {}

    def add(self, seen: dict[Key, Seen], block: GroupedRows, /) -> dict[Key, Seen]:
        return self.merge(seen, {key: self.audits[key].add(Seen(), own) for key, _, own in block.groups})

    def merge(self, seen: dict[Key, Seen], other: dict[Key, Seen], /) -> dict[Key, Seen]:
        seen |= {key: self.audits[key].merge(seen.get(key, Seen()), own) for key, own in other.items()}
        return seen

    def verify(self, seen: dict[Key, Seen], /) -> None:
        for key, audit in self.audits.items():
            audit.verify(seen.get(key, Seen()))


def augmented_by_group(
    models: Mapping[Key, Scorable | None],
    by: Sequence[Variable],
    origin: Origin,
    own: bool,
    held_out: bool,
    variables: Variables,
    prefix: str,
) -> Augmented[GroupedRows]:
    """The rows with the variables of their own group's model, or nulls if that model is None."""
    require_columns(origin.source, columns_read(*by))
    worded = [columns_read(v)[0] for i, v in enumerate(by) if any(isinstance(k[i], str) for k in models)]
    source = origin.source if own else origin.source.resolve_types(columns_read(*by), worded)
    rescans: dict[Key, Rescan[Scorable]] = {}
    for key, model in models.items():
        if model:
            rescans[key] = Rescan(model, origin._replace(source=source), own, held_out)
            source = rescans[key].source
    needed = list(
        dict.fromkeys([*columns_read(*by), *(c for one in rescans.values() for c in one.reader.columns)])
    )
    chosen = outputs_of_each([rescan.model.predictor for rescan in rescans.values()], variables, prefix)
    outputs = dict(zip(rescans, chosen, strict=True))
    warn_if_unweighted(next(iter(rescans.values())), chosen[0])
    known, name = set(models), source.name

    def read(batch: pl.DataFrame, _: int) -> GroupedRows:
        index, keys = group_keys(by, batch)
        order, spans = sorted_runs(index)
        for key in (key for key in keys if key not in known):
            advice = "Fit again." if own else "Filter out those rows."
            raise DataError(f"{name} has the group {listed(key)}, which the fitted data did not. {advice}")
        ordered, fitted = (
            batch[needed][order],
            ((keys[code], span) for code, span in spans if keys[code] in rescans),
        )
        return GroupedRows(
            batch, [(key, order[span], rescans[key].score(ordered[span], 0)) for key, span in fitted]
        )

    def values(block: GroupedRows, column: str) -> Floats:
        result = np.full(block.batch.height, np.nan)
        for key, rows, scored in block.groups:
            if output := outputs[key].get(column):
                result[rows] = scored.column(output)
        return result

    names = dict.fromkeys(column for columns in chosen for column in columns)
    audits = {key: audit for key, rescan in rescans.items() if (audit := rescan.audit())}
    least_rows = min(SCORED_VALUES // (len(needed) + len(names)), 2000 * len(models))
    scan = Scan(
        origin, source, needed, read, least_rows=least_rows, proof=_GroupAudit(audits) if audits else None
    )
    return Augmented(scan, names, values, own)
