"""The sums over Efron's steps, in a time that does not grow with the number of tied events.

d tied events that have the share q of their risk set's risk are the steps l = 0 … d − 1. At each, the share
1 − q·l/d of the risk is left. If d is not whole, its fraction is the weight of one last step.
"""

from __future__ import annotations

import numpy as np

from bigreg.models.survival.timeline import WHOLE
from bigreg.numerics.arrays import Floats

_SUMMED = 32
"""So many last steps are summed one by one. Over the others, Euler and Maclaurin's series has 14 digits."""


def efron_sums(cases: Floats, share: Floats) -> Floats:
    """The means over the steps of log(left), g and g², where g = 1/left − 1."""
    steps, reach = np.ceil(cases - (WHOLE - 1)), cases / share.clip(1e-100, 1)
    sums, active = np.zeros((3, len(cases))), np.arange(len(cases))
    for back in range(1, _SUMMED + 1):
        if not len(active := active[steps[active] > back]):
            break
        step = steps[active] - back
        g, weight = step / (reach[active] - step), cases[active] - step if back == 1 else 1.0
        sums[:, active] += weight * np.array([-np.log1p(g), g, g * g])
    many = steps > _SUMMED
    n, a = steps[many] - _SUMMED, reach[many]
    log = np.log1p(-n / a)
    integrals = np.array([-(a - n) * log - n, -a * log, n * a / (a - n)])
    logs, first, second = integrals + _end_terms(a, a - n) - _end_terms(a, a)
    sums[:, many] += [logs - log / 2, first - n, second - 2 * first + n]
    return sums / cases


def _end_terms(a: Floats, z: Floats) -> Floats:
    """The series' terms at one end, for log(z/a), a/z and (a/z)². The first lacks its half of log(z/a)."""
    p, i = a / z, 1 / z
    return np.array(
        [
            -i / 12 + i**3 / 360 - i**5 / 1260,
            p * (-1 / 2 + i / 12 - i**3 / 120 + i**5 / 252),
            p * p * (-1 / 2 + i / 6 - i**3 / 30 + i**5 / 42),
        ]
    )
