"""Unbalanced grouped data, and the mixed model written out with a matrix of every pair of rows."""

import numpy as np
import polars as pl


def pupils(rows=150, seed=0):
    """Rooms lie within schools, and those within districts. Raters and days cross all three."""
    rng = np.random.default_rng(seed)
    room, rater, day = rng.integers(36, size=rows), rng.integers(7, size=rows), rng.integers(5, size=rows)
    school, (x, w), kind = room // 3, rng.standard_normal((2, rows)), rng.choice(["p", "q", "r"], rows)
    y = 1 + x - 0.5 * w + 0.5 * rng.standard_normal(rows)
    for group in (room, school, school // 2, rater, day):
        effects = rng.standard_normal((4, 36))[:, group]
        y += effects[0] + (0.3 * effects[0] + 0.6 * effects[1]) * x
        y += 0.7 * (effects[2] * (kind == "q") + effects[3] * (kind == "r")) * (group is school)
    groups = {"room": room, "school": [f"s{s}" for s in school], "district": school // 2, "rater": rater}
    weights = {"cw": rng.integers(1, 4, rows), "rw": rng.uniform(0.5, 2, rows)}
    columns = {"y": y, "x": x + 1, "w": w, "kind": kind, "number": room % 3, "day": day}
    return pl.DataFrame(columns | groups | weights)


def column(data, term):
    if term == "Intercept":
        return np.ones(data.height)
    name, _, level = term.rstrip("]").partition("[")
    return (data[name] == level if level else data[name]).to_numpy().astype(float)


class Dense:
    """The likelihood of a fit's model. Its parameters are the standard deviations, then the correlations."""

    def __init__(self, data, fit, reml=True, weight=None):
        self.y, self.reml = data["y"].to_numpy(), reml
        self.x = np.column_stack([column(data, term) for term in fit.coefficients["term"]])
        self.noise = np.diag(1 / data[weight].to_numpy() if weight else np.ones(data.height))
        self.at = np.concatenate([fit.variances["std"], fit.correlations["r"]])
        effects, self.z = fit.variances.select("group", "term").rows()[:-1], []
        for group, term in effects:
            levels = fit.random_effects.filter(group=group, term=term)["level"].to_numpy()
            own = data.select(pl.concat_str(group.split(":"), separator=":")).to_numpy()
            self.z.append((own == levels) * column(data, term)[:, None])
        self.pairs = [
            (effects.index((g, a)), effects.index((g, b))) for g, a, b, _ in fit.correlations.rows()
        ]

    def covariance_of_effects(self, at):
        edges, std = np.cumsum([0, *(z.shape[1] for z in self.z)]), at[: len(self.z)]
        g = np.diag(np.repeat(std**2, np.diff(edges)))
        for (a, b), r in zip(self.pairs, at[len(std) + 1 :], strict=True):
            first, second = np.arange(edges[a], edges[a + 1]), np.arange(edges[b], edges[b + 1])
            g[first, second] = g[second, first] = r * std[a] * std[b]
        return g

    def solve(self, at):
        """The log-likelihood, β, its covariance, and the inverse of y's covariance."""
        x, z = self.x, np.hstack(self.z)
        v = z @ self.covariance_of_effects(at) @ z.T + at[len(self.z)] ** 2 * self.noise
        inverse = np.linalg.inv(v)
        covariance = np.linalg.inv(x.T @ inverse @ x)
        beta = covariance @ x.T @ inverse @ self.y
        r, df = self.y - x @ beta, len(x) - self.reml * len(beta)
        determinants = np.linalg.slogdet(v)[1] - self.reml * np.linalg.slogdet(covariance)[1]
        return -(df * np.log(2 * np.pi) + determinants + r @ inverse @ r) / 2, beta, covariance, inverse

    def effects(self):
        """Their conditional means and standard deviations, and the predictions."""
        (_, beta, _, inverse), g, z = (
            self.solve(self.at),
            self.covariance_of_effects(self.at),
            np.hstack(self.z),
        )
        means = g @ z.T @ inverse @ (self.y - self.x @ beta)
        return means, np.sqrt(np.diag(g - g @ z.T @ inverse @ z @ g)), self.x @ beta + z @ means

    def slope(self, function, at, step=1e-5):
        """Central differences in each parameter."""
        return np.array([function(at + h) - function(at - h) for h in step * np.eye(len(at))]) / (2 * step)

    def gradient(self, at, step=1e-5):
        return self.slope(lambda at: self.solve(at)[0], at, step)

    def satterthwaite(self, rows):
        information = -self.slope(lambda at: self.gradient(at, 2e-4), self.at, 2e-4)

        def variances(at):
            return np.diag(rows @ self.solve(at)[2] @ rows.T)

        slopes = self.slope(variances, self.at)
        return 2 * variances(self.at) ** 2 / np.diag(slopes.T @ np.linalg.solve(information, slopes))
