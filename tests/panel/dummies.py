"""Random unbalanced panels, and their fits with a dummy for every level, written out in NumPy."""

import numpy as np
import polars as pl


def panel(rows=500, workers=120, firms=25, seed=0):
    """Workers seldom move, and lie within towns. d is endogenous, and z1 and z2 are its instruments."""
    rng = np.random.default_rng(seed)
    worker, year = (workers * rng.random(rows) ** 2).astype(int), rng.integers(5, size=rows)
    firm = np.where(rng.random(rows) < 0.25, rng.integers(firms, size=rows), worker % firms)
    ability, premium = rng.normal(size=workers)[worker], rng.normal(size=firms)[firm]
    a, b, z1, z2, shock, noise = rng.normal(size=(6, rows))
    a, d = a + ability + 3, z1 + 0.6 * z2 + shock + 0.5 * premium
    y = a - b + 0.5 * d + ability + premium + 0.2 * year + shock + noise * (1 + abs(b))
    numbers = {"y": y, "a": a, "b": b, "d": d, "z1": z1, "z2": z2, "e": z2 - z1 * b + noise}
    levels = {"worker": [f"w{j}" for j in worker], "firm": firm, "year": 2020 + year, "town": worker % 12}
    levels |= {"g": rng.choice(list("pqr"), rows), "many": rng.choice(list("abcdefghijkl"), rows)}
    weights = {"cw": rng.choice([1, 1, 2, 3], rows), "rw": rng.uniform(0.5, 2, rows)}
    return pl.DataFrame(numbers | levels | weights)


def without_singletons(data, factors):
    while True:
        left = data.filter(*(pl.len().over(factor.split(":")) > 1 for factor in factors))
        if left.height == data.height:
            return data
        data = left


def repeated(data, weight="cw"):
    return data[np.repeat(np.arange(data.height), data[weight])]


def codes(data, factor):
    return data.select(pl.struct(factor.split(":")).rank("dense") - 1).to_series().to_numpy()


def indicators(data, factor):
    index = codes(data, factor)
    return np.eye(index.max() + 1)[index]


class DummyFit:
    """Least squares, or two-stage least squares with the columns z. `weight` is a regression weight."""

    def __init__(self, data, x, factors=(), z=None, y="y", weight=None):
        self.data, self.factors = data, factors
        self.roots = np.sqrt(data[weight].to_numpy()) if weight else np.ones(data.height)
        dummies = np.hstack([indicators(data, f) for f in factors] or [np.zeros((data.height, 0))])
        left, sizes, _ = np.linalg.svd(dummies * self.roots[:, None], full_matrices=False)
        span = left[:, sizes > 1e-8]
        self.x, self.z = (np.hstack([self._columns(own), span]) for own in (x, z or x))
        self.y, self.slopes = self._columns([y])[:, 0], len(x)
        self.predicted = self.z @ np.linalg.lstsq(self.z, self.x)[0]
        self.bread = np.linalg.inv(self.predicted.T @ self.predicted)
        theta = self.bread @ self.predicted.T @ self.y
        self.estimates, self.resid = theta[: len(x)], self.y - self.x @ theta
        self.pred, self.sse, self.df = (
            self.x @ theta / self.roots,
            self.resid @ self.resid,
            data.height - len(theta),
        )

    def _columns(self, columns):
        frame = self.data.with_columns(one=1.0).select(
            (pl.col(c) if isinstance(c, str) else c).cast(pl.Float64).alias(str(j))
            for j, c in enumerate(columns)
        )
        return frame.to_numpy().reshape(self.data.height, -1) * self.roots[:, None]

    def vcov(self):
        return self.bread[: self.slopes, : self.slopes] * self.sse / self.df

    def _sandwich(self, cluster=None):
        scores = (self.predicted * self.resid[:, None] @ self.bread)[:, : self.slopes]
        scores = indicators(self.data, cluster).T @ scores if cluster else scores
        return scores.T @ scores

    def hc1(self):
        return self._sandwich() * self.data.height / self.df

    def clustered(self, *by):
        data, n = self.data, self.data.height
        count = {f: codes(data, f).max() + 1 for f in (*self.factors, *by)}
        loose = [f for f in self.factors if all(codes(data, _both(f, c)).max() >= count[f] for c in by)]
        k = self.slopes + bool(self.factors) + sum(count[f] - 1 for f in loose)
        total = sum(map(self._sandwich, by)) - (self._sandwich(":".join(by)) if by[1:] else 0)
        values, vectors = np.linalg.eigh(total)
        fewest = min(count[c] for c in by)
        return vectors * np.maximum(values, 0) @ vectors.T * fewest / (fewest - 1) * (n - 1) / (n - k)


def _both(first, second):
    return ":".join(dict.fromkeys(f"{first}:{second}".split(":")))


def assert_equals(fit, dummy, rtol=1e-8):
    np.testing.assert_allclose(fit.coefficients["estimate"], dummy.estimates, rtol)
    np.testing.assert_allclose(fit.vcov(), dummy.vcov(), rtol, atol=1e-13)
    assert (fit.stats.df_residual, fit.stats.n) == (dummy.df, dummy.data.height)
