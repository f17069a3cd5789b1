"""The one rule for which files a folder or a glob gives, wherever they are kept."""

import fnmatch
import glob
import posixpath
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from bigreg.sources.lakes import require_outside_tables
from bigreg.sources.names import (
    DELIMITED,
    is_bookkeeping,
    is_document,
    is_hidden_folder,
    is_work_folder,
    suffix_of,
)
from bigreg.sources.storage import File
from bigreg.sources.trees import Tree

_SIGNATURES = {b"PAR1": ".parquet", b"ARRO": ".arrow", b"\xff\xff\xff\xff": ".arrows"}
# Beside other data, these are more often notes, settings or old copies.
_LAST_RESORTS = (".json", ".xls", ".xpt", ".por", ".txt")
_LOOSE_TEXT = (".txt", ".dat", "")
_IN_TABLES = (".parquet", ".orc", ".avro", "")


class Candidate(NamedTuple):
    """A file that a search came upon."""

    path: str
    is_matched: bool
    """Whether the glob matched the file itself, and not just a folder above it."""

    is_hidden: bool


class Found(NamedTuple):
    """The outcome of a search: the files to read, and the others that may hold data."""

    taken: list[str]
    passed_over: list[str]


def suffix_by_signature(file: File) -> str:
    """The usual suffix of the format that a file's first bytes announce, or "" if they announce none."""
    with file.open() as stream:
        return _SIGNATURES.get(stream.read(4), "")


def fixed_part(tree: Tree, path: str) -> str:
    """The deepest folder that a path or glob names outright."""
    if tree.is_folder(path):
        return path
    folder = posixpath.dirname(path)
    while glob.has_magic(folder) and not tree.is_folder(folder):
        folder = posixpath.dirname(folder)
    return folder


def search(tree: Tree, path: str, suffixes: Collection[str]) -> Found:
    """The files of a folder or a glob, sorted by name. `suffixes` are those of the formats wanted."""
    root = fixed_part(tree, path)
    pattern = [part for part in path[len(root) :].split("/") if part]
    if not tree.is_folder(root) or (pattern and not glob.has_magic(path)):
        return Found([], [])
    tree.expect_search(root)
    unique = {c.path: c for c in sorted(_walk(tree, root, pattern, False, (tree.resolved(root),)))}
    # A pattern such as *.dat says what is wanted; one such as part-* leaves that open, as a folder does.
    is_explicit = bool(pattern) and not pattern[-1].endswith("*")
    candidates = [
        c
        for c in unique.values()
        if (is_explicit and c.is_matched) or not is_document(posixpath.basename(c.path))
    ]
    require_outside_tables(tree, table_folders(c.path for c in candidates) or ([] if pattern else [root]))
    taken = _chosen(tree, [c for c in candidates if not c.is_hidden], suffixes, is_explicit)
    others = (c for c in candidates if c.path not in taken)
    return Found(
        sorted(taken),
        [c.path for c in others if suffix_of(c.path) in suffixes or _may_be_data(tree, c)],
    )


def table_folders(paths: Iterable[str]) -> list[str]:
    """The folders of those files that are of a format in which Delta, Iceberg or Hudi keep rows."""
    return sorted({posixpath.dirname(path) for path in paths if suffix_of(path) in _IN_TABLES})


def _may_be_data(tree: Tree, candidate: Candidate) -> bool:
    path = candidate.path
    return not posixpath.basename(path).startswith(".") and not _is_empty(tree, path)


def _is_empty(tree: Tree, path: str) -> bool:
    return not tree.is_file(path) or tree.file(path).size() == 0


def _chosen(
    tree: Tree, candidates: Sequence[Candidate], suffixes: Collection[str], is_explicit: bool
) -> set[str]:
    def is_sure(path: str) -> bool:
        if (suffix := suffix_of(path)) in suffixes:
            return suffix not in _LAST_RESORTS
        # Hive gives its files no suffix, but a copy such as sales.parquet.bak is not part of the data.
        is_bare = suffix in ("", ".snappy") or suffix[1:].lstrip("c").isdigit()
        return is_bare and not _is_empty(tree, path) and suffix_by_signature(tree.file(path)) in suffixes

    taken = {c.path for c in candidates if (is_explicit and c.is_matched) or is_sure(c.path)}
    matched = {c.path for c in candidates if c.is_matched and c.path not in taken}
    if any(suffix_of(path) in DELIMITED for path in taken):
        # Only br.csv, which wants nothing but text, can read a file whose suffix does not tell its format.
        is_text_wanted = set(suffixes) <= {*DELIMITED, *_LOOSE_TEXT}
        loose = [suffix for suffix in _LOOSE_TEXT if is_text_wanted or suffix in suffixes]
        return taken | {p for p in matched if suffix_of(p) in loose and not _is_empty(tree, p)}
    resorts = ({c.path for c in candidates if suffix_of(c.path) == s} for s in _LAST_RESORTS if s in suffixes)
    return (
        taken or {path for path in matched if not _is_empty(tree, path)} or next(filter(None, resorts), set())
    )


def _walk(
    tree: Tree, folder: str, pattern: Sequence[str], is_hidden: bool, above: tuple[str, ...]
) -> Iterator[Candidate]:
    """The files that match the rest of a pattern; with none left, all the files below the folder."""
    part, rest = (pattern[0], pattern[1:]) if pattern else ("*", pattern)
    if part == "**":
        yield from _walk(tree, folder, rest or ["*"], is_hidden, above)
        if not rest:
            return
    for name, is_folder in tree.entries(folder).items():
        if name != part and not fnmatch.fnmatchcase(name, part):
            continue
        path = posixpath.join(folder, name)
        is_asked_for = name[0] == part[0]
        if not is_folder:
            if not rest and not is_bookkeeping(name):
                yield Candidate(path, bool(pattern), is_hidden or (name[0] == "." and not is_asked_for))
            continue
        hides = is_hidden_folder(name) and not is_asked_for
        # A link to a folder above would lead round and round.
        if not (hides and is_work_folder(name)) and (real := tree.resolved(path)) not in above:
            yield from _walk(
                tree, path, pattern if part == "**" else rest, is_hidden or hides, (*above, real)
            )
