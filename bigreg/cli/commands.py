"""What each command does. A docstring here is its line in the help."""

import json
import os
import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import polars as pl

import bigreg as br
from bigreg.api.moments import unwrapped
from bigreg.errors import listed, printable
from bigreg.models.result import model_of
from bigreg.report.document import Field, Summary, Table, count, fraction, statistic
from bigreg.report.suffix import require_html_name
from bigreg.scoring.augment import write_rows
from bigreg.scoring.rescan import Rescan
from bigreg.sources.names import suffix_of
from bigreg.sources.paths import file_at
from bigreg.sources.writing import sink_of

ROW_OPTIONS = ("case_weight", "reg_weight", "fit_on", "missing")
CSV_OPTIONS = (
    "separator",
    "decimal",
    "thousands",
    "encoding",
    "skip_rows",
    "has_header",
    "null_values",
    "types",
)
_SUBSET_FIELDS = {
    "size": Field("Size", count),
    "r_squared": Field("R²", fraction),
    "adj_r_squared": Field("Adj. R²", fraction),
    "cp": Field("Cp", statistic),
    "aic": Field("AIC", statistic),
    "sbc": Field("SBC", statistic),
    "terms": Field("Terms"),
}


def fit(options: Namespace) -> None:
    """fit a regression and print its tables"""
    targets = [path for path in (options.save, options.residuals, options.report) if path is not None]
    if "" in targets or len({file_at(path).path for path in targets}) < len(targets):
        options.usage_error("--save, --residuals and --report each need a file name of their own")
    require_html_name(options.report)
    source = _source(options)
    if isinstance(source, br.Fit | br.Moments) and (options.residuals or options.report):
        raise br.ModelError("--residuals and --report need rows, and a saved file has none.")
    if options.residuals:
        # A bad name should not cost a pass.
        sink_of(file_at(options.residuals))
    given = _row_options(options)
    if isinstance(source, br.Fit) and not (options.formula or options.method or given.keys() - {"progress"}):
        result = source
    else:
        result = br.fit(_data(source), options.formula, method=options.method, **given)
    _print(_json(_tables(result)) if options.json else result.summary())
    if options.save:
        result.save(options.save)
    if options.residuals:
        result.write(options.residuals, prefix=options.prefix, escape_formulas=options.escape_formulas)
    if options.report:
        result.report(options.report)


def accumulate(options: Namespace) -> None:
    """read the rows once and save their moments"""
    moments = br.accumulate(_data(_source(options)), options.formula, **_row_options(options))
    _save(moments, options.output)


def merge(options: Namespace) -> None:
    """add saved moments together"""
    files = [file_at(part) for part in options.parts]
    if len({os.path.realpath(file.path) for file in files}) < len(files):
        raise br.DataError(
            f"a part is named twice among {listed(options.parts)}, so its rows would count twice."
        )
    total: br.Moments = _data(br.load(options.parts[0]))
    for file, part in zip(files[1:], options.parts[1:], strict=True):
        try:
            total += _data(br.load(part))
        except br.ModelError as error:
            raise br.ModelError(f"{file.name} differs from the parts before it: {error}") from None
    _save(total, options.output)


def predict(options: Namespace) -> None:
    """write predictions and their limits for new rows"""
    saved = br.load(options.model)
    if (output := file_at(options.output)).is_same(file_at(options.model)):
        raise br.DataError(f"cannot write {output.name}: it is the source of the model. Choose another name.")
    model = model_of(saved if isinstance(saved, br.Result) else br.fit(saved))
    rescan = Rescan.for_prediction(model, _source(options))
    rescan.origin = rescan.origin._replace(progress=options.progress)
    outputs = model.predictor.outputs(model.predictor.predictions, options.prefix)
    write_rows(rescan, outputs, options.output, None, options.escape_formulas)


def subsets(options: Namespace) -> None:
    """list the best subsets of the terms"""
    found = br.subsets(
        _data(_source(options)),
        options.formula,
        criterion=options.criterion,
        best=options.best,
        include=options.include,
        **_row_options(options),
    )
    if options.json:
        _print(_json(found.to_dicts()))
        return
    joined = found.with_columns(pl.col("terms").list.join(", "))
    _print(Summary.of([Table.of(f"Best subsets by {options.criterion}", joined, _SUBSET_FIELDS)]))


def _source(options: Namespace) -> Any:
    overrides = {name: value for name in CSV_OPTIONS if (value := getattr(options, name)) is not None}
    in_database = options.table is not None or options.query is not None
    if not in_database and not overrides and suffix_of(options.source) == ".json":
        return br.load(options.source)
    if getattr(options, "formula", "") is None:
        options.usage_error('the following arguments are required: FORMULA, such as "y ~ a + b"')
    if in_database and overrides:
        options.usage_error("the CSV options do not go with --table or --query")
    if options.table is not None:
        return br.table(options.source, options.table)
    if options.query is not None:
        return br.query(options.source, options.query)
    if "types" in overrides:
        overrides["types"] = dict(overrides["types"])
    return br.csv(options.source, **overrides) if overrides else options.source


def _data(source: Any) -> Any:
    return source.moments if isinstance(source, br.Fit) else source


def _row_options(options: Namespace) -> dict[str, Any]:
    return {
        name: value for name in (*ROW_OPTIONS, "progress") if (value := getattr(options, name)) is not None
    }


def _save(moments: br.Moments, path: str) -> None:
    moments.save(path)
    counts = unwrapped(moments).counts
    lines = [
        f"Saved the moments of {counts.used:,} of {counts.read:,} rows to {path}.",
        *unwrapped(moments).notes,
    ]
    _print("\n".join(map(printable, lines)))


def _tables(result: br.Fit) -> dict[str, Any]:
    return {
        "coefficients": result.coefficients.to_dicts(),
        "stats": asdict(result.stats),
        "anova": result.anova.to_dicts(),
        "steps": result.steps.to_dicts(),
        "notes": result.notes,
    }


def _json(content: object) -> str:
    return json.dumps(content, indent=2, allow_nan=False)


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        # Python would flush again at exit, and complain.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # A reader such as head may leave early, and the files are still wanted.
        if not isinstance(error, BrokenPipeError):
            raise br.DataError(f"cannot write to standard output: {error.strerror}.") from error
