"""Seeded random files: damaged ones end in a result or a refusal, and sound ones in the right result."""

import contextlib
import csv as standard_csv
import io
import random

import pytest

from bigreg.errors import BigregError
from bigreg.sources.csv import csv, decoding, table
from tests.sources.reading import read, read_whole

PIECES = [
    *[
        ",",
        ";",
        "\t",
        "|",
        " ",
        '"',
        '""',
        "\n",
        "\r",
        "\r\n",
        "\0",
        "\ufeff",
        "\x1a",
        "#",
        "sep=;\n",
        "é",
        "€",
    ],
    *["1", "007", "2.5", "1,234", "1.234,5", "-", ".", "1e999", "inf", "NA", "12x", "9" * 20, "9" * 45, "٣"],
    *["true", "2024-01-31", "1/2/2024", "12:30", "2024-01-31T10:00Z", "x^", "%", "a", "b"],
]
ENCODINGS = ["utf-8"] * 5 + ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]


def damaged(rng):
    separator, width = rng.choice(",,;\t| "), rng.randint(1, 4)
    usual = [rng.choice(PIECES[17:]) for _ in range(width)]
    rows = [list("wxyz"[:width])]
    rows += [
        [c if rng.random() < 0.8 else rng.choice(PIECES) for c in usual] for _ in range(rng.randint(0, 8))
    ]
    text = "\n".join(map(separator.join, rows))
    for _ in range(rng.choice([0, 0, 1, 2, 12])):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice(PIECES) + text[at + rng.randint(0, 2) :]
    content = bytearray(text.encode(rng.choice(ENCODINGS), "replace"))
    if content and rng.random() < 0.1:
        content[rng.randrange(len(content))] = rng.randrange(256)
    return content


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_file_gives_a_result_or_a_refusal(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(40):
        (tmp_path / "t.csv").write_bytes(damaged(rng))
        for reading in (read, read_whole):
            with contextlib.suppress(BigregError):
                reading(csv(tmp_path / "t.csv"))


@pytest.mark.parametrize("seed", range(20))
def test_a_sound_file_is_read_alike_wherever_its_blocks_are_cut(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(decoding, "SAMPLE_BYTES", rng.randint(20, 200))
    monkeypatch.setattr(table, "BLOCK_BYTES", rng.randint(20, 300))

    def text():
        return (
            "a" + "".join(rng.choices([",", ";", '"', "\n", "é", "\t", " ", "b"], k=rng.randint(0, 3))) + "z"
        )

    rows = [(rng.gauss(0, 100), text(), rng.choice([None, 1, 25])) for _ in range(40)]
    written = io.StringIO()
    standard_csv.writer(
        written,
        delimiter=rng.choice(",;\t|"),
        lineterminator=rng.choice(["\n", "\r\n"]),
        quoting=rng.choice([standard_csv.QUOTE_MINIMAL, standard_csv.QUOTE_ALL]),
    ).writerows([("y", "text", "n"), *rows])
    (tmp_path / "t.csv").write_bytes(written.getvalue().encode(rng.choice(ENCODINGS)))
    assert read(csv(tmp_path / "t.csv")).rows() == rows
