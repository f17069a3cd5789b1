"""Flags for a verb's options, made from its signature and its docstring."""

from __future__ import annotations

import argparse
import ast
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, Unpack, get_args, get_origin, get_type_hints

Verb = Callable[..., Any]
_METAVARS = {"case_weight": "COLUMN", "reg_weight": "COLUMN", "fit_on": "SQL"}
_TRUTH = {"true": True, "false": False}


def flag_of(name: str) -> str:
    """The flag for an option of Python."""
    return "--" + name.replace("_", "-")


def summary_of(verb: str, module: str) -> str:
    """A verb's line in the list of commands. It is read from the source, as importing every model is slow."""
    path = Path(__file__).parents[2].joinpath(*module.split("."))
    for file in (path.with_suffix(".py"), path / "__init__.py"):
        for node in ast.parse(file.read_bytes()).body if file.is_file() else ():
            if isinstance(node, ast.FunctionDef) and node.name == verb and (text := ast.get_docstring(node)):
                return text[0].lower() + text[1:].partition("\n")[0].removesuffix(".").replace("%", "%%")
    return f"run br.{verb}"


def result_classes(verb: Verb) -> list[type]:
    """The classes that the verb may return, with their subclasses."""
    classes = [get_origin(kind) or kind for kind in _choices(get_type_hints(inspect.unwrap(verb))["return"])]
    for kind in classes:
        classes += type.__subclasses__(kind)
    return classes


def add_options(group: argparse._ActionsContainer, verb: Verb, names: Iterable[str]) -> None:
    """Add a flag for each of these options. One that is not given is None."""
    parameters, hints = inspect.signature(verb).parameters, get_type_hints(inspect.unwrap(verb))
    for shared in [get_args(hint)[0] for hint in hints.values() if get_origin(hint) is Unpack]:
        hints = get_type_hints(shared) | hints
    explained = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(verb) or "", re.MULTILINE))
    for name in names:
        default, settings = parameters[name].default, _settings(_choices(hints[name]))
        settings |= {"metavar": _METAVARS[name]} if name in _METAVARS else {}
        words = explained.get(name, "").split()
        if default not in (None, inspect.Parameter.empty):
            words.append(f"(default: {default})")
        required = default is inspect.Parameter.empty
        group.add_argument(
            flag_of(name), help=" ".join(words).replace("%", "%%"), required=required, **settings
        )


def _settings(kinds: list[Any]) -> dict[str, Any]:
    """How argparse is to read a value that may be of any of these types."""
    if set(kinds) <= {bool, NoneType}:
        return {"action": argparse.BooleanOptionalAction}
    if mapping := _of_origin(kinds, Mapping):
        values = _choices(get_args(mapping)[1])
        shape = "NAME=A,B" if _of_origin(values, Iterable) else "NAME=VALUE"
        return {"action": _Pairs, "type": lambda text: _pairs(text, values), "metavar": shape}
    if _of_origin(kinds, Iterable):
        return {"action": _Joined, "type": lambda text: _value(text, kinds), "metavar": "A[,B...]"}
    shape = "N" if set(kinds) <= {int, float, NoneType} else "true|false|" * (bool in kinds) + "VALUE"
    return {"type": lambda text: _value(text, kinds), "metavar": shape}


def _choices(hint: Any) -> list[Any]:
    """The types of a union, or else the one type."""
    if get_origin(hint) in (Union, UnionType):
        return [kind for member in get_args(hint) for kind in _choices(member)]
    if get_origin(hint) is Literal:
        # The verb itself refuses a value that is not among them.
        return [type(value) for value in get_args(hint)]
    return [bool, int, float, str] if hint in (Any, object) else [hint]


def _of_origin(kinds: list[Any], base: type) -> Any:
    """The first of the types that is a collection of this kind, as `list[int]` is an `Iterable`."""
    return next((kind for kind in kinds if issubclass(get_origin(kind) or object, base)), None)


def _value(text: str, kinds: list[Any]) -> Any:
    if not (several := _of_origin(kinds, Iterable)):
        return _scalar(text, kinds)
    items = [kind for item in get_args(several) for kind in _choices(item)]
    values = [_scalar(part.strip(), items) for part in text.split(",")]
    if len(values) == 1 and {int, float, str} & set(kinds):
        return values[0]
    return tuple(values) if get_origin(several) is tuple else values


def _scalar(text: str, kinds: list[Any]) -> Any:
    if bool in kinds and text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    for number in (int, float):
        with suppress(ValueError):
            # Where text is allowed too, "007" and "nan" are text.
            if number in kinds and (str not in kinds or re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text)):
                return number(text)
    if not text and NoneType in kinds and str not in kinds:
        return None
    if str not in kinds and {int, float} & set(kinds):
        raise argparse.ArgumentTypeError(f"{text!r} is not a {'' if float in kinds else 'whole '}number")
    return text


def _pairs(text: str, values: list[Any]) -> dict[str, Any]:
    """Reads "a=1,b=2", and "size=S,M,L"."""
    pairs = [part.partition("=") for part in re.split(r",(?=[^,=]+=)", text)]
    if not all(name.strip() and sign for name, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"write it as NAME=VALUE, not {text!r}")
    return {name.strip(): _value(value, values) for name, _, value in pairs}


class _Pairs(argparse.Action):
    """Gathers the pairs of a flag that is repeated."""

    def __call__(self, _: Any, options: argparse.Namespace, values: Any, flag: str | None = None) -> None:
        setattr(options, self.dest, (getattr(options, self.dest) or {}) | values)


class _Joined(argparse.Action):
    """Gathers the values of a flag that is repeated."""

    def __call__(self, _: Any, options: argparse.Namespace, values: Any, flag: str | None = None) -> None:
        if (earlier := getattr(options, self.dest)) is not None:
            values = [v for part in (earlier, values) for v in (part if isinstance(part, list) else [part])]
        setattr(options, self.dest, values)
