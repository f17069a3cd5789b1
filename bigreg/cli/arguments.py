"""The commands' arguments and help."""

import argparse
import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any, get_args

import bigreg as br
from bigreg.cli import commands
from bigreg.cli.flags import Verb, add_options, flag_of, result_classes, summary_of
from bigreg.inference.sandwich import KINDS
from bigreg.models.least_squares.search.methods import NAMED, Criterion
from bigreg.models.least_squares.search.subsets import SubsetCriterion
from bigreg.models.registry import MODELS
from bigreg.passes.rules import Missing

_TYPES = {kind.__name__: kind for kind in (float, int, str, bool)}
_FLAGS = {
    name: flag_of(name)
    for name in (
        *commands.ROW_OPTIONS,
        *commands.CSV_OPTIONS,
        *commands.SELECTION_OPTIONS,
        *("prefix", "best", "include", "method", "confidence", "lags", "top"),
    )
} | {
    "has_header": "--header or --no-header",
    "escape_formulas": "--no-escape-formulas",
    "held_out": "--held-out or --fitted",
    "population": "--survey-population",
    "lonely": "--survey-lonely",
}
_NOT_FLAGS = ("source", "formula", "y", "x", "intercept", "storage_options")
"""Options of a verb that the command line gives in other ways."""


def flag_hint(message: str, own: Iterable[str] = ()) -> str:
    """Messages name the options of Python, so say what they are called here. `own` are a model's options."""
    flags = _FLAGS | {name: flag_of(name) for name in own}
    pairs = [f"{name}= is {flag}" for name, flag in flags.items() if re.search(rf"\b{name}=", message)]
    if "br.table(" in message:
        pairs.append("br.table is --table")
    return f"\nOn the command line, {', '.join(pairs)}." if pairs else ""


def parser(chosen: str | None = None) -> argparse.ArgumentParser:
    """The parser of every command. It sets `run` to the function that carries the command out.

    Of the models' commands, only the one that is `chosen` gets its arguments.
    """
    top = argparse.ArgumentParser(
        prog="bigreg",
        description="Regression on data of any size:\nlinear, logistic, mixed, panel, survival and more.",
        **_style('bigreg fit sales.parquet "price ~ ." --method stepwise', "bigreg fit --help"),
    )
    top.add_argument("--version", action="version", version=f"bigreg {br.__version__}")
    choices = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Callable[[argparse.Namespace], None], *examples: str) -> argparse.ArgumentParser:
        examples = tuple(f"bigreg {run.__name__} {example}" for example in examples)
        added = choices.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, **_style(*examples)
        )
        added.set_defaults(run=run, usage_error=added.error)
        return added

    fit = command(
        commands.fit,
        'sales.csv "price ~ cpu + ram + brand" --report report.html',
        '"sales/*.parquet" "price ~ ." --method stepwise --save model.json',
        'pay.parquet "wage ~ tenure" --cluster firm --cluster year',
        'shop.duckdb "price ~ log(cpu)" --table sales --json',
    )
    _add_model(fit)
    fit.add_argument("--confidence", type=float, metavar="LEVEL", help="of every limit; 0.95 by default")
    _add_selection(fit, least_squares=True)
    _add_survey(fit)
    _add_results(fit, lambda member: True)

    for name, module in MODELS.items():
        summary = summary_of(name, module) if chosen in ("-h", "--help") else None
        added = choices.add_parser(name, help=summary, allow_abbrev=False)
        # Only the model that is asked for is imported.
        if name == chosen:
            add_verb(added, getattr(br, name))

    accumulate = command(commands.accumulate, 'january.parquet "price ~ cpu + ram" -o january.json')
    _add_model(accumulate)
    _add_output(accumulate, "the JSON file to write")

    merge = command(commands.merge, "january.json february.json -o all.json")
    merge.add_argument("parts", nargs="+", metavar="PART", help="a file that accumulate or merge wrote")
    _add_output(merge, "the JSON file to write")

    predict = command(commands.predict, "model.json new.csv -o predictions.csv")
    _add_saved(predict)
    _add_output(predict, "a Parquet, CSV or Arrow file to write")
    predict.add_argument("--prefix", default="", help="put this before the names of the new columns")
    _add_escaping(predict)

    diagnose = command(commands.diagnose, "model.json sales.csv --fitted")
    _add_saved(diagnose, described=True)
    diagnose.add_argument("--top", type=int, default=10, metavar="N", help="how many extreme rows to list")
    diagnose.add_argument("--json", action="store_true", help="print the tables as one JSON object")

    report = command(commands.report, "model.json new.csv --held-out -o report.html")
    _add_saved(report, described=True)
    _add_output(report, "the HTML file to write")

    subsets = command(commands.subsets, 'sales.csv "price ~ ." --criterion sbc --best 5')
    _add_model(subsets)
    criteria = get_args(SubsetCriterion)
    subsets.add_argument("--criterion", choices=criteria, default="cp", metavar="C", help=", ".join(criteria))
    subsets.add_argument(
        "--best", type=int, default=10, metavar="N", help="how many; for r_squared, of each size"
    )
    subsets.add_argument(
        "--include", action="append", default=[], metavar="TERM", help="keep it in every subset"
    )
    subsets.add_argument("--json", action="store_true", help="print a JSON list of rows")
    return top


def add_verb(command: argparse.ArgumentParser, verb: Verb) -> None:
    """Make the command run a model's verb, with a flag for each of its options and each use of its result."""
    names = [name for name in inspect.signature(verb).parameters if name not in _NOT_FLAGS]
    own = [name for name in names if name not in ("method", "survey", "progress")]
    command.description = (inspect.getdoc(verb) or "").partition("\n\nArgs:")[0]
    command.set_defaults(run=commands.model, usage_error=command.error, verb=verb, own=own)
    add_options(command.add_argument_group("model"), verb, own)
    _add_source(command)
    command.add_argument("formula", metavar="FORMULA", help="the model, in quotes")
    if "method" in names:
        _add_selection(command, least_squares=False)
    if "survey" in names:
        _add_survey(command)
    classes = result_classes(verb)
    _add_results(command, lambda member: any(hasattr(kind, member) for kind in classes))


def _add_results(command: argparse.ArgumentParser, has: Callable[[str], bool]) -> None:
    if has("robust_errors"):
        errors = command.add_argument_group("standard errors")
        kinds = [*KINDS, "HAC"]
        errors.add_argument("--robust", choices=kinds, type=str.upper, metavar="KIND", help=", ".join(kinds))
        errors.add_argument(
            "--cluster", action="append", metavar="COLUMN", help="cluster by this; twice for two-way clusters"
        )
        errors.add_argument("--lags", type=int, metavar="L", help="Newey-West errors with so many lags")
    command.add_argument("--json", action="store_true", help="print the tables as one JSON object")
    if has("diagnose"):
        command.add_argument("--diagnose", action="store_true", help="also print the checks of the residuals")
    if has("write"):
        command.add_argument("--residuals", metavar="OUT", help="write the rows with the model's variables")
        command.add_argument("--prefix", default="", help="put this before the names of those variables")
        _add_escaping(command)
    if has("report"):
        command.add_argument(
            "--report", metavar="OUT.html", help="write a page of findings, tables and plots"
        )
    if has("save"):
        command.add_argument("--save", metavar="OUT.json", help="save the fit, for bigreg predict")


def _add_selection(command: argparse.ArgumentParser, least_squares: bool) -> None:
    group = command.add_argument_group("selection")
    methods = [name for name in NAMED if least_squares or name not in ("maxr", "minr")]
    group.add_argument("--method", choices=methods, type=str.lower, metavar="M", help=", ".join(methods))
    group.add_argument("--p-in", type=float, metavar="P", help="a term enters below this; 0.05 by default")
    group.add_argument("--p-out", type=float, metavar="P", help="a term leaves above this; 0.10 by default")
    if least_squares:
        # Cross-validation needs folds=, which has no flag.
        criteria = [name for name in get_args(Criterion) if name != "cv"]
        group.add_argument("--f-in", type=float, metavar="F", help="or it enters above this F")
        group.add_argument("--f-out", type=float, metavar="F", help="and leaves below this F")
        group.add_argument("--criterion", choices=criteria, metavar="C", help=f"or by {', '.join(criteria)}")
    group.add_argument("--max-steps", type=int, metavar="N", help="stop after so many moves")
    group.add_argument("--tolerance", type=float, metavar="T", help="the least with which a term enters")


def _add_survey(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("survey design")
    group.add_argument(
        "--survey-weight", metavar="COLUMN", help="how many of the population a row stands for"
    )
    group.add_argument("--survey-strata", metavar="COLUMN", help="groups that were sampled separately")
    group.add_argument("--survey-cluster", metavar="COLUMN", help="primary sampling units")
    group.add_argument(
        "--survey-population",
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="COLUMN|N",
        help="how many such units a stratum has in all",
    )
    group.add_argument("--survey-lonely", choices=["center"], help="allow a stratum with one cluster")


def _add_saved(command: argparse.ArgumentParser, described: bool = False) -> None:
    """A saved model and some rows. Rows that are to be `described` must be said to be fitted or new."""
    command.add_argument("model", metavar="MODEL", help="a file that --save wrote")
    _add_source(command, progress=not described)
    if described:
        rows = command.add_mutually_exclusive_group(required=True)
        rows.add_argument(
            "--fitted", dest="held_out", action="store_false", help="the model was fitted to SOURCE"
        )
        rows.add_argument("--held-out", action="store_true", help="SOURCE has new rows")


def _style(*examples: str) -> dict[str, Any]:
    epilog = "examples:\n" + "\n".join(f"  {example}" for example in examples)
    return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}


def _add_output(command: argparse.ArgumentParser, meaning: str) -> None:
    command.add_argument("-o", "--output", required=True, metavar="OUT", help=meaning)


def _add_escaping(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--no-escape-formulas",
        dest="escape_formulas",
        action="store_false",
        help="in CSV, put no ' before text that a spreadsheet would run",
    )


def _add_model(command: argparse.ArgumentParser) -> None:
    rows = command.add_argument_group("rows")
    _add_source(command)
    command.add_argument(
        "formula",
        nargs="?",
        metavar="FORMULA",
        help='such as "y ~ a + b"; optional if SOURCE is a saved file',
    )
    rows.add_argument("--case-weight", metavar="COLUMN", help="a row stands for this many cases")
    rows.add_argument("--reg-weight", metavar="COLUMN", help="a row's variance is divided by this")
    rows.add_argument("--fit-on", metavar="SQL", help="fit only the rows that meet this condition")
    rows.add_argument("--missing", choices=get_args(Missing), help="listwise by default")


def _add_source(command: argparse.ArgumentParser, progress: bool = True) -> None:
    command.add_argument(
        "source", metavar="SOURCE", help="a file, a folder, a glob in quotes, an s3:// path or a database"
    )
    if progress:
        command.add_argument(
            "--progress", action=argparse.BooleanOptionalAction, help="by default, on a terminal"
        )
    database = command.add_argument_group("DuckDB, SQLite or postgresql://").add_mutually_exclusive_group()
    database.add_argument("--table", metavar="NAME", help="read this table or view")
    database.add_argument("--query", metavar="SQL", help="read the rows of this SELECT")
    csv = command.add_argument_group("CSV, in place of what is detected")
    csv.add_argument(
        "--separator", type=_separator, metavar="CHAR", help='between fields, such as ";" or tab'
    )
    csv.add_argument("--decimal", metavar="MARK", help='"." or ","')
    csv.add_argument("--thousands", metavar="MARK", help="between groups of digits")
    csv.add_argument("--encoding", metavar="NAME", help="such as cp1252")
    csv.add_argument("--skip-rows", type=int, metavar="N", help="lines above the header")
    csv.add_argument(
        "--header", dest="has_header", action=argparse.BooleanOptionalAction, help="a line of names"
    )
    csv.add_argument("--null-values", action="append", metavar="TEXT", help="means missing; may be repeated")
    csv.add_argument("--types", action="append", type=_typed, metavar="COLUMN=TYPE", help=", ".join(_TYPES))


def _separator(text: str) -> str:
    return "\t" if text in ("tab", "\\t") else text


def _typed(text: str) -> tuple[str, type]:
    column, _, kind = text.rpartition("=")
    if not column or kind not in _TYPES:
        raise argparse.ArgumentTypeError(f"write it as zip=str, with one of {', '.join(_TYPES)}")
    return column, _TYPES[kind]
