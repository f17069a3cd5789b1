"""The linear dependencies that dummy columns have whatever the data: they sum to their parent column."""

import functools
import itertools
from collections import defaultdict

import numpy as np

from bigreg.formula.design import ColumnKey, ColumnSet
from bigreg.numerics.arrays import Floats


@functools.lru_cache(maxsize=8)
def identities(column_keys: tuple[ColumnKey, ...]) -> Floats:
    """A matrix, each of whose columns is a combination of these columns that is constant in any data."""
    members: dict[ColumnSet, list[int]] = defaultdict(list)
    for position, column_key in enumerate(column_keys):
        members[column_key.column_set].append(position)
    column_sets: dict[str, list[ColumnSet]] = defaultdict(list, {"": [ColumnSet("")]})
    for column_set in list(members):
        column_sets[column_set.product].append(column_set)
    vectors: list[Floats] = []
    for siblings in column_sets.values():
        linked: set[tuple[ColumnSet, frozenset[str]]] = set()
        for first, second in itertools.combinations(sorted(siblings, key=lambda f: len(f.categoricals)), 2):
            shared = frozenset(first.categoricals) & frozenset(second.categoricals)
            if {(first, shared), (second, shared)} <= linked:
                continue
            linked |= {(first, shared), (second, shared)}
            margins: dict[object, Floats] = defaultdict(lambda: np.zeros(len(column_keys)))
            for column_set, sign in ((first, 1), (second, -1)):
                for position in members[column_set]:
                    margins[tuple(pair for pair in column_keys[position].levels if pair[0] in shared)][
                        position
                    ] = sign
            vectors += margins.values()
    return np.array(vectors).reshape(len(vectors), len(column_keys)).T
