"""Readers for the recipes' data: scikit-learn's digits, IDX image folders and text files."""

import codecs
import gzip
import math
import re
import struct
import sys
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

_GZIP_MAGIC = b"\x1f\x8b"
_IDX_MAGIC = b"\x00\x00\x08"  # 0x08 declares unsigned bytes; the next byte counts the axes.
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class DataError(Exception):
    """A data file cannot be used. The message is one line, and names the file."""


@contextmanager
def exit_on_bad_data() -> Iterator[None]:
    """Turn a `DataError` into a one-line message and a failing exit status."""
    try:
        yield
    except DataError as error:
        sys.exit(f"error: {error}")


def load_images(folder: Path | None = None) -> tuple[TensorDataset, TensorDataset, TensorDataset]:
    """Return standardised training, validation and test sets of (1×H×W image, label).

    Without a folder these are scikit-learn's digits. A folder holds the four IDX files of MNIST
    or Fashion-MNIST, gzipped or not. A sixth of the training images is set aside for validation.
    """
    if folder is None:
        rest, test = _split(_digits(), held_out=1 / 5)
    else:
        rest, test = _idx_pair(folder, "train"), _idx_pair(folder, "t10k")
        if rest.tensors[0].shape[1:] != test.tensors[0].shape[1:]:
            raise DataError(f"{folder}: the train and t10k images differ in size")
    train, validation = _split(rest, held_out=1 / 6)
    std, mean = torch.std_mean(train.tensors[0])
    if not std > 0:
        raise DataError(f"{folder}: the training images are too few, or all blank")
    for split in train, validation, test:
        split.tensors[0].sub_(mean).div_(std)
    return train, validation, test


def read_idx(path: Path) -> Tensor:
    """Read an IDX file of unsigned bytes, gzipped or not."""
    raw = _read_bytes(path)
    if not _IDX_MAGIC.startswith(raw[:3]):
        raise DataError(f"{path} is not an IDX file of unsigned bytes: it starts with {raw[:8]!r}")
    if len(raw) < 4 or len(raw) < 4 + 4 * raw[3]:
        raise DataError(f"{path} is truncated inside its header; fetch it again")
    shape = struct.unpack_from(f">{raw[3]}I", raw, offset=4)
    values = np.frombuffer(raw, dtype=np.uint8, offset=4 + 4 * len(shape))
    if values.size != math.prod(shape):
        fault = "truncated" if values.size < math.prod(shape) else "too long"
        raise DataError(
            f"{path} is {fault}: its header promises {math.prod(shape):,} values "
            f"and it holds {values.size:,}; fetch it again"
        )
    if values.size == 0:
        raise DataError(f"{path} is empty: its header gives the shape {shape}")
    return torch.tensor(values).reshape(shape)


def python_manual() -> str:
    """Return the language reference that ships with Python, about 370,000 characters."""
    # Topics quote each other, and a repeated paragraph would leak into held-out text.
    paragraphs = "\n\n".join(topics.values()).split("\n\n")
    return "\n\n".join(dict.fromkeys(paragraphs))


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read UTF-8, UTF-16 or Windows-1252 text, or the given encoding. Lines end in LF."""
    raw = _read_bytes(path)
    codec = encoding or _detect_encoding(raw)
    try:
        text = raw.decode(codec)
    except LookupError:
        raise DataError(f"{path} cannot be read as {codec!r}: no such text encoding") from None
    except UnicodeDecodeError as error:
        raise DataError(
            f"{path} is truncated or is not {codec} text ({error.reason} at byte {error.start}); "
            "save it as UTF-8 or give its --encoding"
        ) from None
    text = re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff"))
    if "\0" in text:
        raise DataError(f"{path} is not {codec} text; save it as UTF-8 or give its --encoding")
    if not text.strip():
        raise DataError(f"{path} is empty: it holds no text")
    if encoding is None and codec == "cp1252":  # Other code pages look the same, so say so.
        warnings.warn(f"{path} is not UTF-8; reading it as Windows-1252", stacklevel=2)
    return unicodedata.normalize("NFC", text)  # One character for é, however it was typed.


def _detect_encoding(raw: bytes) -> str:
    for mark, codec in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return codec
    if b"\0" in raw:
        # Only the right byte order keeps the spaces and line ends. In any other file with a
        # stray zero byte, both orders lose nearly all of them.
        codec = max("utf-16-le", "utf-16-be", key=lambda order: _count_blanks(raw, order))
        if 4 * _count_blanks(raw, codec) > _count_blanks(raw, "latin-1"):
            return codec
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        # Bytes that follow valid multi-byte characters are damaged UTF-8, not a code page.
        if raw[: error.start].isascii():
            return "cp1252"
    return "utf-8"


def _count_blanks(raw: bytes, codec: str) -> int:
    return sum(map(raw.decode(codec, errors="ignore").count, " \r\n"))


def _read_bytes(path: Path) -> bytes:
    try:
        raw = path.read_bytes()
        if raw.startswith(_GZIP_MAGIC):
            raw = gzip.decompress(raw)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise DataError(f"{path} is a truncated or corrupt gzip file; fetch it again") from None
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}") from None
    if not raw:
        raise DataError(f"{path} is empty")
    return raw


def _digits() -> TensorDataset:
    from sklearn.datasets import load_digits  # A slow import that the other data do not need.

    digits = load_digits()
    return TensorDataset(torch.tensor(digits.images[:, None]).float(), torch.tensor(digits.target))


def _idx_pair(folder: Path, prefix: str) -> TensorDataset:
    image_file = _find_idx(folder, f"{prefix}-images-idx3-ubyte")
    label_file = _find_idx(folder, f"{prefix}-labels-idx1-ubyte")
    images, labels = read_idx(image_file), read_idx(label_file)
    if images.ndim != 3:
        raise DataError(f"{image_file} does not hold images: its shape is {tuple(images.shape)}")
    if labels.shape != images.shape[:1]:
        raise DataError(
            f"{label_file} does not hold one label for each of {len(images):,} images: "
            f"its shape is {tuple(labels.shape)}"
        )
    return TensorDataset(images[:, None].float(), labels.long())


def _find_idx(folder: Path, name: str) -> Path:
    # Some archivers unpack "images-idx3-ubyte.gz" as "images.idx3-ubyte".
    for spelling in name, f"{name}.gz", name.replace("-idx", ".idx"):
        if (folder / spelling).is_file():
            return folder / spelling
    raise DataError(f"{folder / name} is missing, with or without .gz")


def _split(data: TensorDataset, held_out: float) -> tuple[TensorDataset, TensorDataset]:
    """Split at random, in the same way whatever the global seed."""
    order = torch.randperm(len(data), generator=torch.Generator().manual_seed(0))
    count = math.ceil(held_out * len(data))
    return TensorDataset(*data[order[count:]]), TensorDataset(*data[order[:count]])
