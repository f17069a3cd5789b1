"""Whatever a CSV file holds, it is read or refused."""

import contextlib
from unittest import mock

import bigreg as br
from bigreg.sources.csv import decoding, table
from tests.fuzz.driver import fuzz, spoilt
from tests.sources.reading import read, read_whole

MARKS = [*",;\t| \"'\n\r\0\ufeff\x1a#é€\\\xa0\u2028", '""', "\r\n", "\n\n", "sep=;\n", "sep=\n", "# note\n"]
VALUES = [
    *[
        "1",
        "007",
        "2.5",
        "2,5",
        "1,234",
        "1.234,5",
        "1 234",
        "1'234",
        "-",
        ".",
        "-0",
        "+1",
        "−1",
        "(1)",
        "1-",
    ],
    *["1e999", "1e-999", "1D3", "inf", "nan", "NA", "#N/A", "-999", "", "12x", "5%", "$5", "5 kg", "<5", "٣"],
    *["9" * 19, "9" * 20, "9" * 45, "9" * 400, "0x1F", "true", "FALSE", "yes", "a", '"a,b"', '"1"', '="01"'],
    *["2024-01-31", "2024-02-30", "0000-00-00", "9999-12-31", "1/2/2024", "31.01.24", "12:30", "25:61"],
    *["2024-01-31T10:00Z", "2024-01-31 10:00:00.123456789+99:00", "2024-01-31 23:59:60", "Total"],
]
NAMES = ["y", "x", "z", "", " ", "1", "*", "^x$", "x^", "é", '"a\nb"', "column_1", "literal", "len", "x_2"]
ENCODINGS = ["utf-8"] * 6 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
OPTIONS = [{}] * 20 + [
    *({"separator": mark} for mark in ",; "),
    *[{"decimal": ","}, {"thousands": ","}, {"thousands": "."}, {"skip_rows": 1}, {"null_values": "1"}],
    *[{"has_header": False}, {"has_header": True}, {"encoding": "utf-16"}, {"encoding": "ascii"}],
    *({"types": {"y": kind}} for kind in (float, int, str, bool)),
]


def text_of(rng):
    """Columns that mostly keep to a value or two each, as real ones do."""
    separator, ending = rng.choice(",,;\t| "), rng.choice(["\n", "\n", "\r\n", "\r"])
    names = rng.choices(NAMES, k=rng.randint(1, 4)) if rng.random() < 0.4 else "yxz"[: rng.randint(1, 3)]
    usual, odd = [rng.choices(VALUES, k=rng.randint(1, 2)) for _ in names], rng.choice([0, 0.03, 0.2])
    rows = [
        [rng.choice(VALUES + MARKS if rng.random() < odd else own) for own in usual]
        for _ in range(rng.choice([0, 1, 2, 3, 8, 40]))
    ]
    return ending.join(map(separator.join, [names, *rows])) + rng.choice([ending, ""])


def make(rng):
    content = spoilt(text_of(rng), MARKS + VALUES, rng).encode(rng.choice(ENCODINGS), "replace")
    if rng.random() < 0.1:
        at = rng.randint(0, len(content))
        content = content[:at] + rng.randbytes(rng.randint(0, 4)) + content[at + 1 :]
    return content, rng.choice(OPTIONS), rng.choice([table.BLOCK_BYTES, 64, 200])


def test_any_file_is_read_or_refused(tmp_path):
    def attempt(case):
        content, options, block = case
        path = tmp_path / "t.csv"
        path.write_bytes(content)
        # With small blocks, what was detected at the top meets other rows further down.
        with (
            mock.patch.object(decoding, "SAMPLE_BYTES", block),
            mock.patch.object(table, "BLOCK_BYTES", block),
        ):
            with contextlib.suppress(br.BigregError):
                read_whole(br.csv(path, **options))
            read(br.csv(path, **options))

    fuzz(make, attempt, seeded=20)
