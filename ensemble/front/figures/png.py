"""Pictures with a palette, as data URLs."""

import base64
import struct
import zlib

import numpy as np

from ensemble.base.arrays import AnyArray


def png_url(shades: AnyArray, colours: AnyArray) -> str:
    """`shades` are rows of `colours`, from the top down. The one after the last is transparent."""
    height, width = shades.shape
    rows = np.zeros((height, width + 1), np.uint8)  # each begins with its filter, none
    rows[:, 1:] = shades
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE": colours.tobytes() + bytes(3),
        b"tRNS": b"\xff" * len(colours) + b"\0",
        b"IDAT": zlib.compress(rows.tobytes(), 3),
        b"IEND": b"",
    }
    body = b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )
    return "data:image/png;base64," + base64.b64encode(b"\x89PNG\r\n\x1a\n" + body).decode()
