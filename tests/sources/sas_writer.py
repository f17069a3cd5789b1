"""The least that makes a .sas7bdat file, since no library writes one: 32-bit, uncompressed, all numeric."""

import struct

import numpy as np

PAGE = 4096
PAGE_HEADER = 24
MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
METADATA_PAGE, DATA_PAGE = 0, 256


def sas_bytes(names, values):
    values = np.asarray(values, "<f8")
    per_page = (PAGE - PAGE_HEADER) // values[0].nbytes
    parts = [values[start : start + per_page] for start in range(0, len(values), per_page)]
    pages = [_metadata_page(names, len(values))]
    pages += [
        _filled(PAGE, {16: struct.pack("<HH", DATA_PAGE, len(rows)), PAGE_HEADER: rows.tobytes()})
        for rows in parts
    ]
    header = {
        0: MAGIC + b'"\0\0"\0\x01\x001',  # 32-bit, little-endian, Unix
        70: b"\x14",  # UTF-8
        84: b"SAS FILE",
        156: b"DATA    ",
        196: struct.pack("<III", 1024, PAGE, len(pages)),
        216: b"9.0401M0",
    }
    return _filled(1024, header) + b"".join(pages)


def _metadata_page(names, rows):
    count = len(names)
    text = bytes(28) + b"".join(name.encode().ljust(8) for name in names)
    name_places = [struct.pack("<HHHxx", 0, 28 + 8 * i, len(name)) for i, name in enumerate(names)]
    value_places = [struct.pack("<IIxxBx", 8 * i, 8, 1) for i in range(count)]
    sizes = {
        20: struct.pack("<II", 8 * count, rows),
        36: struct.pack("<I", count),
        52: struct.pack("<I", PAGE),
    }
    subheaders = [
        _filled(480, {0: b"\xf7" * 4, **sizes}),
        b"\xf6" * 4 + struct.pack("<II", count, 0),
        _sized(b"\xfd\xff\xff\xff", text[8:]),
        _sized(b"\xff\xff\xff\xff", b"".join(name_places)),
        _sized(b"\xfc\xff\xff\xff", b"".join(value_places)),
        *[_filled(52, {0: b"\xfe\xfb\xff\xff"})] * count,
    ]
    page, end = {16: struct.pack("<HHH", METADATA_PAGE, len(subheaders), len(subheaders))}, PAGE
    for i, subheader in enumerate(subheaders):
        end -= len(subheader)
        page |= {PAGE_HEADER + 12 * i: struct.pack("<II", end, len(subheader)), end: subheader}
    return _filled(PAGE, page)


def _sized(signature, content):
    return signature + struct.pack("<H6x", len(content) + 8) + content + bytes(8)


def _filled(size, parts):
    filled = bytearray(size)
    for offset, part in parts.items():
        filled[offset : offset + len(part)] = part
    return bytes(filled)
