"""However a model is reached, it is the model of its terms, fitted afresh."""

import itertools
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bigreg as br
from tests.laws.cases import (
    MODELS,
    assert_close,
    assert_same_table,
    cases,
    examples,
    for_models,
    measures,
    predictions,
    quietly,
)

LEAST_SQUARES = MODELS["least squares"]


def models_along(fit):
    """The names of the terms after each step."""
    terms = set()
    for entered, removed in fit.steps.select("entered", "removed").iter_rows():
        terms = terms - set(removed) | set(entered)
        yield terms


def names_of(case):
    return replace(case, options={}).fit().steps["entered"][0].to_list()


class Refits:
    """Fits of any of a case's terms, made afresh from their moments."""

    def __init__(self, case):
        self.case, self.names = case, names_of(case)
        self._moments = br.accumulate(case.rows, case.formula)
        self._stats = {}

    def stats(self, terms):
        chosen = tuple(name for name in self.names if name in terms)
        if chosen not in self._stats:
            self._stats[chosen] = self.case.with_terms(chosen).fit(self._moments).stats
        return self._stats[chosen]

    def test(self, model, term):
        """The df and the p value of a term, in or out of the model."""
        small, large = self.stats(model - {term}), self.stats(model | {term})
        if not (df := small.df_residual - large.df_residual):
            return 0, None
        f = (small.sse - large.sse) / df / (large.sse / large.df_residual)
        return df, stats.f.sf(f, df, large.df_residual)


def blocks(data, names):
    some = st.lists(st.sampled_from(names), min_size=1, unique=True)
    kinds = st.sampled_from([br.Enter, br.Remove, br.Forward, br.Backward, br.Stepwise, br.MaxR])
    return [data.draw(kinds)(data.draw(some)) for _ in range(data.draw(st.integers(1, 3)))]


@for_models(lambda model: model.methods)
@examples(30)
@given(st.data(), st.booleans())
def test_a_search_or_a_step_of_it(model, data, in_blocks):
    case = data.draw(cases(model, searched=True, gaps=True))
    names = names_of(case)
    fit = case.fit(method=blocks(data, names)) if in_blocks else case.fit()
    path = list(models_along(fit))
    reached = [(fit, path[-1] if path else ())]
    if path:
        step = data.draw(st.integers(1, len(path)))
        reached.append((fit.at_step(step), path[step - 1]))
    for found, terms in reached:
        fresh = case.with_terms(name for name in names if name in terms).fit()
        assert_same_table(model, found.coefficients, fresh.coefficients)
        assert_close(model, measures(model, found), measures(model, fresh))
    assert_close(model, predictions(found, case.rows), predictions(fresh, case.rows))


@for_models(lambda model: model.verb is br.fit)
@examples(15)
@given(st.data())
def test_drop_and_add(model, data):
    case = data.draw(cases(model, gaps=True))
    names, whole = names_of(case), case.fit(hierarchy=False)
    gone = data.draw(st.lists(st.sampled_from(names), min_size=1, unique=True))
    with quietly():
        smaller = whole.drop(gone)
        larger = smaller.add(gone[0])
    for fit, absent in ((smaller, gone), (larger, gone[1:]), (larger.at_step(1), [])):
        fresh = case.with_terms(name for name in names if name not in absent).fit()
        assert_same_table(model, fit.coefficients, fresh.coefficients)


@examples(40)
@given(st.data(), st.booleans())
def test_the_tables_of_steps_and_of_excluded_terms(data, in_blocks):
    case = data.draw(cases(LEAST_SQUARES, searched=True, gaps=True))
    refits = Refits(case)
    fit = case.fit(method=blocks(data, refits.names)) if in_blocks else case.fit()
    before = set()
    for after, row in zip(models_along(fit), fit.steps.iter_rows(named=True), strict=True):
        assert row["sigma"] == pytest.approx(refits.stats(after).sigma)
        assert (row["df1"] or 0) == abs(refits.stats(after).df_residual - refits.stats(before).df_residual)
        if len(after ^ before) == 1:
            assert row["p_change"] == pytest.approx(refits.test(after, *(after ^ before))[1])
        before = after
    for term, p_value in fit.excluded.select("term", "p_value").iter_rows():
        assert p_value == pytest.approx(refits.test(before, term)[1])


def movable(refits, model, hierarchy):
    """The terms whose move hierarchy allows, and that would change the model."""

    def contains(outer, inner):
        return hierarchy and set(inner.split(":")) < set(outer.split(":"))

    def waits(term):
        if term in model:
            return any(contains(other, term) for other in model)
        lower = {other for other in refits.names if contains(term, other)}
        return any(
            refits.test(model | {t for t in lower if contains(other, t)}, other)[0] for other in lower - model
        )

    return [term for term in refits.names if not waits(term) and refits.test(model, term)[0]]


@examples(40)
@given(st.data(), st.booleans(), st.sampled_from([br.Backward, br.Stepwise]), st.sampled_from([None, "sbc"]))
def test_each_move_is_the_best_by_refits(data, hierarchy, search, criterion):
    case = data.draw(cases(LEAST_SQUARES, gaps=True))
    refits = Refits(case)
    path = list(models_along(case.fit(method=search(criterion=criterion), hierarchy=hierarchy)))
    path = path if search is br.Backward else [set(), *path]
    for model, following in itertools.zip_longest(path, path[1:]):
        terms = [term for term in movable(refits, model, hierarchy) if term in model or search is br.Stepwise]
        if criterion:
            scores = {term: refits.stats(model ^ {term}).sbc - refits.stats(model).sbc for term in terms}
            scores = {term: change for term, change in scores.items() if change < 0}
        else:
            p = {term: refits.test(model, term)[1] for term in terms}
            scores = {term: -p[term] for term in terms if term in model and p[term] > 0.1}
            scores = scores or {term: p[term] for term in terms if term not in model and p[term] < 0.05}
        if following is None:
            assert not scores
        else:
            (moved,) = model ^ following
            assert scores[moved] == pytest.approx(min(scores.values()), rel=1e-6, abs=0)


@examples(15)
@given(st.data(), st.booleans())
def test_best_subsets(data, hierarchy):
    case = data.draw(cases(LEAST_SQUARES, gaps=True))
    refits = Refits(case)
    with quietly():
        best = br.subsets(case.rows, case.formula, criterion="sbc", best=4, hierarchy=hierarchy)
    for terms, sse, sbc in best.select("terms", "sse", "sbc").iter_rows():
        assert (sse, sbc) == pytest.approx((refits.stats(terms).sse, refits.stats(terms).sbc))
