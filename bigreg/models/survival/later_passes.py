"""A later pass as the fit's own were: over blocks that hold only complete rows."""

from __future__ import annotations

from functools import partial
from typing import Any

from bigreg.design.block import DesignBlock
from bigreg.design.coding import Coding
from bigreg.models.survival.tallies import Adapted, Reduce
from bigreg.passes.rows import RowReader
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.variables import RowVariables


def passes_over(rescan: Rescan[Any]) -> Reduce:
    """What runs a reducer over the rows that were fitted, or that could have been if they are new."""
    convert = partial(_complete, rescan.reader, rescan.model.predictor.coding)
    return lambda reducer: rescan.scan(wide=False).reduce(Adapted(reducer, convert))[0]


def _complete(reader: RowReader, coding: Coding, variables: RowVariables) -> DesignBlock | None:
    rows = reader.complete(variables.rows)
    return variables.block if rows is variables.rows else coding.block(rows) if rows.size else None
