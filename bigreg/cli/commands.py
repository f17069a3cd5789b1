"""What each command does. A docstring here is its line in the help."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import polars as pl

import bigreg as br
from bigreg.api.moments import unwrapped
from bigreg.cli.flags import flag_of
from bigreg.errors import listed, printable
from bigreg.models.least_squares.search.methods import NAMED
from bigreg.models.result import model_of
from bigreg.passes.rules import single_variable
from bigreg.report.document import Field, Summary, Table, count, fraction, statistic
from bigreg.report.suffix import require_html_name
from bigreg.scoring.augment import write_rows
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.robust import checked_request
from bigreg.sources.names import suffix_of
from bigreg.sources.opening import open_source
from bigreg.sources.paths import file_at
from bigreg.sources.writing import sink_of

ROW_OPTIONS = ("case_weight", "reg_weight", "fit_on", "missing")
SELECTION_OPTIONS = ("p_in", "p_out", "f_in", "f_out", "criterion", "max_steps", "tolerance")
SURVEY_OPTIONS = ("weight", "strata", "cluster", "population", "lonely")
WRITERS = {"save": "save", "residuals": "write", "report": "report"}
"""The member of a result that each of these flags calls."""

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
    """fit a linear regression and print its tables"""
    _check_outputs(options)
    source, errors = _source(options), _errors(options)
    if isinstance(source, br.Result | br.Moments):
        for name in ("residuals", "report", "diagnose", "robust", "cluster", "lags"):
            if getattr(options, name) not in (None, False):
                raise br.ModelError(
                    f"--{name} needs rows, and a saved file has none. bigreg diagnose and bigreg report "
                    "take a saved model and its rows."
                )
    given = _row_options(options) | _given(options, ["confidence"]) | _method(options) | _survey(options)
    if isinstance(source, br.Result) and not (options.formula or given.keys() - {"progress"}):
        result = source
    else:
        result = br.fit(_with_clusters(_data(source), errors), options.formula, **given)
    _deliver(result, options, errors)


def model(options: Namespace) -> None:
    """Run the verb `options.verb`, whose own options are named in `options.own`."""
    _check_outputs(options)
    source, errors = _source(options), _errors(options)
    given = _given(options, [*options.own, "progress"]) | _method(options) | _survey(options)
    if isinstance(source, br.Result | br.Moments):
        raise br.ModelError(
            "this model needs rows, and a saved file has none. bigreg fit prints a saved model."
        )
    if isinstance(given.get("tau"), list) and (errors or _given(options, WRITERS)):
        raise br.ModelError(
            "several values of --tau can only be printed. For files or robust errors, "
            "fit one model at a time."
        )
    _deliver(options.verb(_with_clusters(source, errors), options.formula, **given), options, errors)


def diagnose(options: Namespace) -> None:
    """check a saved model's residuals on some rows"""
    found = _member(_saved(options), "diagnose")(
        source=_rows(options), held_out=options.held_out, top=options.top
    )
    _print(_json(_findings(found)) if options.json else found.summary())


def report(options: Namespace) -> None:
    """write the report of a saved model on some rows"""
    require_html_name(options.output)
    _member(_saved(options), "report")(options.output, source=_rows(options), held_out=options.held_out)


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
    model = model_of(_saved(options))
    rescan = Rescan.for_prediction(model, _rows(options))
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


def _rows(options: Namespace) -> Any:
    if isinstance(source := _source(options), br.Result | br.Moments):
        raise br.DataError(
            f"{file_at(options.source).name} is a saved file, and has no rows. Name the model first."
        )
    return source


def _saved(options: Namespace) -> br.Result[Any]:
    saved = br.load(options.model)
    if "output" in options and (output := file_at(options.output)).is_same(file_at(options.model)):
        raise br.DataError(f"cannot write {output.name}: it is the source of the model. Choose another name.")
    return saved if isinstance(saved, br.Result) else br.fit(saved)


def _data(source: Any) -> Any:
    if isinstance(source, br.Result) and not isinstance(source, br.Fit):
        raise br.ModelError("only a least-squares fit can be fitted again or merged from its saved file.")
    return source.moments if isinstance(source, br.Fit) else source


def _given(options: Namespace, names: Iterable[str], prefix: str = "") -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, prefix + name, None)) is not None}


def _row_options(options: Namespace) -> dict[str, Any]:
    return _given(options, (*ROW_OPTIONS, "progress"))


def _method(options: Namespace) -> dict[str, Any]:
    if "method" not in options:
        return {}
    settings, kind = _given(options, SELECTION_OPTIONS), NAMED.get(options.method)
    for name in settings:
        if not (kind and hasattr(kind, name)):
            methods = ", ".join(method for method, other in NAMED.items() if hasattr(other, name))
            options.usage_error(f"{flag_of(name)} needs --method to be one of {methods}")
    if settings.keys() & {"p_in", "p_out"} and settings.keys() & {"f_in", "f_out", "criterion"}:
        options.usage_error("--p-in and --p-out do not go with --f-in, --f-out or --criterion")
    return {"method": kind(**settings)} if kind else {}


def _survey(options: Namespace) -> dict[str, Any]:
    parts = _given(options, SURVEY_OPTIONS, "survey_")
    return {"survey": br.Survey(**parts)} if parts else {}


def _errors(options: Namespace) -> dict[str, Any]:
    """The arguments of `robust_errors`, checked as far as they can be before the fit."""
    errors = _given(options, ("cluster", "lags"))
    if not errors and not getattr(options, "robust", None):
        return {}
    if _survey(options):
        options.usage_error("--robust, --cluster and --lags do not go with a survey's design")
    kind = options.robust or ("HAC" if "lags" in errors else "HC1")
    return errors | {"kind": checked_request(kind, errors.get("cluster"), errors.get("lags"))[0]}


def _with_clusters(source: Any, errors: dict[str, Any]) -> Any:
    """The source, once it is seen to have the columns of --cluster, which are read only after the fit."""
    for name in errors.get("cluster", ()):
        source = open_source(source)
        single_variable(name, "cluster=", source.schema, categorical=True)
    return source


def _check_outputs(options: Namespace) -> None:
    """A bad name should not cost a pass."""
    targets = _given(options, ("save", "residuals", "report"))
    paths = list(targets.values())
    if "" in paths or len({file_at(path).path for path in paths}) < len(paths):
        options.usage_error("--save, --residuals and --report each need a file name of their own")
    require_html_name(targets.get("report"))
    if "residuals" in targets:
        sink_of(file_at(targets["residuals"]))
    for file in map(file_at, paths):
        if file.is_local and not os.path.isdir(os.path.dirname(file.path)):
            raise br.DataError(f"cannot write {file.name}: its folder does not exist.")


def _member(result: Any, name: str) -> Any:
    if not hasattr(result, name):
        raise br.ModelError(f"this kind of result has no {name}().")
    return getattr(result, name)


def _deliver(result: Any, options: Namespace, errors: dict[str, Any]) -> None:
    """Print a result, and write the files that were asked for."""
    if errors:
        result = _member(result, "robust_errors")(**errors)
    targets = _given(options, WRITERS)
    writers = {name: _member(result, WRITERS[name]) for name in targets}
    found = _member(result, "diagnose")() if getattr(options, "diagnose", False) else None
    if options.json:
        _print(_json(_tables(result) | ({"diagnostics": _findings(found)} if found else {})))
    else:
        _print("\n\n".join(str(part) for part in (result, found) if part is not None))
    for name, path in targets.items():
        writers[name](path, **_given(options, ("prefix", "escape_formulas") if name == "residuals" else ()))


def _save(moments: br.Moments, path: str) -> None:
    moments.save(path)
    counts = unwrapped(moments).counts
    lines = [
        f"Saved the moments of {counts.used:,} of {counts.read:,} rows to {path}.",
        *unwrapped(moments).notes,
    ]
    _print("\n".join(map(printable, lines)))


def _tables(result: Any) -> dict[str, Any]:
    if isinstance(result, Mapping):
        return {str(key): _tables(member) for key, member in result.items()}
    tables = {
        "coefficients": result.coefficients.to_dicts(),
        "stats": asdict(result.stats),
    }
    own = ("anova", "steps") if isinstance(result, br.Fit) else dir(result)
    for name in own:
        if name not in tables and not name.startswith("_"):
            # A table that this model of its class cannot give is left out.
            with suppress(br.ModelError):
                if isinstance(member := getattr(result, name), pl.DataFrame):
                    tables[name] = member.to_dicts()
    return tables | {"notes": result.notes}


def _findings(found: Any) -> dict[str, Any]:
    return {
        name: value.to_dicts() if isinstance(value, pl.DataFrame) else value
        for name, value in vars(found).items()
        if not name.startswith("_")
    }


def _json(content: object) -> str:
    return json.dumps(content, indent=2, allow_nan=False, default=str)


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
