"""The commands' arguments and help."""

import argparse
import re
from collections.abc import Callable
from typing import Any, get_args

from bigreg import __version__
from bigreg.cli import commands
from bigreg.models.least_squares.search.methods import NAMED
from bigreg.models.least_squares.search.subsets import SubsetCriterion
from bigreg.passes.rules import Missing

_TYPES = {kind.__name__: kind for kind in (float, int, str, bool)}
_FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in (*commands.ROW_OPTIONS, *commands.CSV_OPTIONS, "prefix", "criterion", "best", "include")
} | {"has_header": "--header or --no-header", "escape_formulas": "--no-escape-formulas"}


def flag_hint(message: str) -> str:
    """Messages name the options of Python, so say what they are called here."""
    pairs = [f"{name}= is {flag}" for name, flag in _FLAGS.items() if re.search(rf"\b{name}=", message)]
    if "br.table(" in message:
        pairs.append("br.table is --table")
    return f"\nOn the command line, {', '.join(pairs)}." if pairs else ""


def parser() -> argparse.ArgumentParser:
    """The parser of every command. It sets `run` to the function that carries the command out."""
    top = argparse.ArgumentParser(
        prog="bigreg",
        description="Linear regression on data of any size.",
        **_style('bigreg fit sales.parquet "price ~ ." --method stepwise', "bigreg fit --help"),
    )
    top.add_argument("--version", action="version", version=f"bigreg {__version__}")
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
        'shop.duckdb "price ~ log(cpu)" --table sales --json',
    )
    _add_model(fit)
    methods = list(NAMED)
    fit.add_argument("--method", choices=methods, type=str.lower, metavar="M", help=", ".join(methods))
    fit.add_argument("--residuals", metavar="OUT", help="write the rows with the 19 residual variables")
    fit.add_argument("--prefix", default="", help="put this before the names of those variables")
    _add_escaping(fit)
    fit.add_argument("--report", metavar="OUT.html", help="write a page of findings, tables and plots")
    fit.add_argument("--save", metavar="OUT.json", help="save the fit, for bigreg predict")
    fit.add_argument("--json", action="store_true", help="print the tables as one JSON object")

    accumulate = command(commands.accumulate, 'january.parquet "price ~ cpu + ram" -o january.json')
    _add_model(accumulate)
    _add_output(accumulate, "the JSON file to write")

    merge = command(commands.merge, "january.json february.json -o all.json")
    merge.add_argument("parts", nargs="+", metavar="PART", help="a file that accumulate or merge wrote")
    _add_output(merge, "the JSON file to write")

    predict = command(commands.predict, "model.json new.csv -o predictions.csv")
    predict.add_argument("model", metavar="MODEL", help="a file that fit --save wrote")
    _add_source(predict)
    _add_output(predict, "a Parquet, CSV or Arrow file to write")
    predict.add_argument("--prefix", default="", help="put this before the names of the new columns")
    _add_escaping(predict)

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


def _add_source(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "source", metavar="SOURCE", help="a file, a folder, a glob in quotes, an s3:// path or a database"
    )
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
