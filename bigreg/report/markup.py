"""A table as Markdown or LaTeX. Users' text stays text in both."""

import re
from collections.abc import Collection, Sequence

from bigreg.errors import printable
from bigreg.report.document import Table

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # After the end of a row, a bracket or a star would be read as an option of \\.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\`{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''", "²": "$^2$"}
)
_FIGURE = re.compile(r"(\(?-?[\d,.]+(?:e[-+]\d+)?\)?)(\**)")


def markdown(table: Table, notes: Sequence[str]) -> str:
    """A pipe table, and then the notes as a list."""

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(_markdown, cells))} |"

    rule = "|" + "".join(":---|" if field.format is None else "---:|" for field in table.fields)
    lines = [line([field.heading for field in table.fields]), rule, *map(line, table.rows)]
    return "\n".join([*lines, "", *(f"- {_markdown(note)}" for note in notes)]).strip() + "\n"


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$^])", r"\\\1", printable(text))


def latex(table: Table, notes: Sequence[str], rules: Collection[int] = ()) -> str:
    """A tabular that needs no package, with a rule above each of the rows `rules`, and then the notes."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join([_latex(cells[0]), *map(_latex_figure, cells[1:])]) + r" \\"

    sides = "".join("l" if field.format is None else "r" for field in table.fields)
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", line([field.heading for field in table.fields])]
    for number, row in enumerate(table.rows):
        lines += [r"\hline"] * (number == 0 or number in rules) + [line(row)]
    lines += [r"\hline", r"\end{tabular}", *(rf"\par{{\footnotesize {_latex(note)}}}" for note in notes)]
    return "\n".join(lines) + "\n"


def _latex(text: str) -> str:
    return printable(text).translate(_LATEX)


def _latex_figure(text: str) -> str:
    if not (parts := _FIGURE.fullmatch(text)):
        return _latex(text)
    figure = re.sub(r"e([-+]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", parts[1])
    return "$" + figure.replace(",", "{,}") + (f"{{}}^{{{parts[2]}}}" if parts[2] else "") + "$"
