"""Reads a file, compressed or not and in any encoding, as chunks of whole lines in UTF-8."""

import codecs
import gzip
import re
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import chain
from typing import Any, BinaryIO

from bigreg.errors import DataError, first_line, quoted
from bigreg.sources.storage import File

SAMPLE_BYTES = 1 << 20
CHUNK_ROWS = 250_000
CHUNK_FIELDS = 1_500_000
LONGEST_ROW = 64 << 20

Note = Callable[[str], None]

GZIP = b"\x1f\x8b"
ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # pzstd starts with a skippable frame
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"ARROW1\0": "an Arrow file",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WESTERN = "cp1252"


def text_chunks(file: File, encoding: str | None, size: int, note: Note) -> Iterator[bytes]:
    """The file as UTF-8, in chunks of up to about `size` bytes that each end with a line feed.

    The first is small, to serve as a sample.
    """
    with closing(_byte_chunks(file, size)) as rest:
        head = next(rest, b"")
        for magic, what in OTHER_FORMATS.items():
            if head.startswith(magic):
                raise DataError(f"{file.name} is {what}, not text. Unpack it, or give it its own suffix.")
        chunks: Iterator[bytes] = chain([head], rest)
        if encoding is None and (encoding := _wide_encoding(head)):
            note(f"The text was read as {encoding.upper()}.")
        if encoding is not None:
            yield from _whole_lines(_transcoded(chunks, encoding, file), file)
        else:
            yield from _as_utf8(_whole_lines(chunks, file), file, note, head.startswith(codecs.BOM_UTF8))


def is_compressed(file: File) -> bool:
    """Whether the file's first bytes are those of gzip or Zstandard."""
    with file.open() as stream:
        return stream.read(4).startswith((GZIP, *ZSTD))


def _byte_chunks(file: File, size: int) -> Generator[bytes, None, None]:
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(file.open())
            magic = stream.read(4)
            stream.seek(0)
            if magic.startswith(GZIP):
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            elif magic.startswith(ZSTD):
                import pyarrow as pa

                stream = stack.enter_context(pa.CompressedInputStream(stream, "zstd"))
            can_look_ahead = file.is_local and not magic.startswith((GZIP, *ZSTD))
            wanted = SAMPLE_BYTES
            while chunk := stream.read(_to_line_end(stream, wanted) if can_look_ahead else wanted):
                yield chunk
                wanted = min(size, _affordable_bytes(chunk[:16_384]))
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(
            f"cannot read {file.name}, which may be damaged or cut short: {first_line(error)}"
        ) from error


def _affordable_bytes(sample: bytes) -> int:
    """Short fields and rows take many times their own size once parsed, so fewer bytes are read at a time."""
    rows = 1 + sample.count(b"\n")
    fields = rows + sum(map(sample.count, b",;\t|"))
    return len(sample) * min(CHUNK_ROWS // rows, CHUNK_FIELDS // fields)


def _to_line_end(stream: BinaryIO, size: int) -> int:
    """About this many bytes. A read that ends with a line need not be copied to be cut."""
    start = stream.tell()
    stream.seek(start + size)
    size += len(stream.readline(SAMPLE_BYTES))
    stream.seek(start)
    return size


def _whole_lines(chunks: Iterable[bytes], file: File) -> Iterator[bytes]:
    unfinished = b""
    ends_in_return = None
    for index, chunk in enumerate(chunks):
        if index == 0:
            chunk = chunk.removeprefix(codecs.BOM_UTF8)
            if b"\0" in chunk[:4096]:
                raise DataError(
                    f"{file.name} holds zero bytes, so it is not text. Remove them, or set encoding=."
                )
        if ends_in_return is None and (b"\n" in chunk or b"\r" in chunk[:-1]):
            ends_in_return = b"\r" in chunk and chunk.count(b"\r") > 2 * chunk.count(b"\n")
        if ends_in_return:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        # No chunk is as long as the limit, so only a line that began in an earlier one can pass it.
        first_end = chunk.find(b"\n")
        if len(unfinished) + (first_end if first_end >= 0 else len(chunk)) > LONGEST_ROW:
            raise DataError(
                f"{file.name} has a line of over {LONGEST_ROW >> 20} MB, which is the limit. "
                "Check its line ends, or save the data as Parquet."
            )
        if end := chunk.rfind(b"\n") + 1:
            yield b"".join([unfinished, memoryview(chunk)[:end]]) if unfinished else chunk[:end]
            unfinished = b""
        unfinished += chunk[end:]
    # DOS programs end a file with Ctrl-Z.
    if unfinished := unfinished.rstrip(b"\x1a"):
        yield unfinished + b"\n"


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, told by a byte-order mark or by where the zero bytes fall."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    start = head[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 4, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _transcoded(chunks: Iterable[bytes], encoding: str, file: File) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise DataError(
            f"{file.name} is not {encoding} text throughout, or is cut short. "
            "State its encoding with br.csv(path, encoding=...)."
        ) from error


def _as_utf8(chunks: Iterable[bytes], file: File, note: Note, is_marked: bool) -> Iterator[bytes]:
    """The first text beyond ASCII settles the encoding, however late it comes."""
    encoding = "utf-8" if is_marked else ""
    for chunk in chunks:
        if not chunk.isascii():
            if not encoding and (encoding := _narrow_encoding(chunk)) != "utf-8":
                note(
                    f"The text is not UTF-8 and was read as {encoding}. If letters look wrong, set encoding=."
                )
            try:
                text = chunk.decode(encoding)
            except UnicodeDecodeError as error:
                start = max(chunk.rfind(b"\n", 0, error.start) + 1, error.start - 30)
                near = chunk[start : error.end + 20].partition(b"\n")[0].decode(encoding, "replace")
                raise DataError(
                    f"{file.name} is not {encoding} text near {quoted(near)}. "
                    "Correct it, or state the encoding with br.csv(path, encoding=...)."
                ) from None
            chunk = chunk if encoding == "utf-8" else text.encode()
        yield chunk


def _narrow_encoding(chunk: bytes) -> str:
    sample = b"\n".join(line for line in chunk.split(b"\n") if not line.isascii())[:65_536]
    as_utf8 = sample.decode("utf-8", "replace")
    faults = as_utf8.count("\ufffd") - sample.count("\ufffd".encode())
    # Mostly valid is UTF-8 with a fault: a code page would give one level two spellings.
    if 2 * faults <= len(re.findall(r"[^\0-\x7f]", as_utf8)):
        return "utf-8"
    # Accents come one or two at a time. Statistics tell whole scripts apart, but not Latin code pages.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if sum(runs) < 2 * len(runs) and "\ufffd" not in sample.decode(WESTERN, "replace"):
        return WESTERN
    from charset_normalizer import from_bytes

    usual = [WESTERN, "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "big5", "cp949"]
    best = from_bytes(sample, cp_isolation=usual).best()
    return best.encoding if best else "latin-1"
