import codecs
import gzip
import unicodedata

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from recipes.data import DataError, load_images, python_manual, read_idx, read_text
from tests.recipes.files import idx_bytes, write_idx_folder

TEXT = "Café “déjà vu” — 5 €\nsecond line\n\nend\n"


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("data") / "file"


def assert_refused(read, path, cause):
    with pytest.raises(DataError, match=cause) as refusal:
        read()
    assert str(path) in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_reads_the_idx_layout(scratch):
    scratch.write_bytes(bytes([0, 0, 8, 2, 0, 0, 0, 2, 0, 0, 0, 3, 1, 2, 3, 4, 5, 255]))
    assert read_idx(scratch).tolist() == [[1, 2, 3], [4, 5, 255]]


@given(arrays("uint8", array_shapes()), st.sampled_from([bytes, gzip.compress]))
def test_idx_round_trip(scratch, array, pack):
    scratch.write_bytes(pack(idx_bytes(array)))
    assert read_idx(scratch).tolist() == array.tolist()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_idx_cut_at_any_byte_is_refused(scratch, pack):
    whole = pack(idx_bytes(torch.arange(12).reshape(2, 2, 3)))
    for length in range(len(whole)):
        scratch.write_bytes(whole[:length])
        assert_refused(lambda: read_idx(scratch), scratch, "truncated|empty|not an IDX")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"<html>\n404", "not an IDX file"),
        (idx_bytes(torch.ones(3)) + b"!", "too long"),
        (idx_bytes(torch.ones(0, 8, 8)), "empty"),
    ],
)
def test_other_content_is_refused(scratch, content, cause):
    scratch.write_bytes(content)
    assert_refused(lambda: read_idx(scratch), scratch, cause)


def test_gzipped_and_plain_folders_agree(tmp_path):
    plain = load_images(write_idx_folder(tmp_path / "plain"))
    packed = load_images(write_idx_folder(tmp_path / "packed", gzipped=True))
    assert [len(split) for split in plain] == [100, 20, 40]
    torch.testing.assert_close([s.tensors for s in plain], [s.tensors for s in packed])


@pytest.mark.parametrize(
    ("name", "shape", "cause"),
    [
        ("train-labels-idx1-ubyte", (119,), "one label for each of 120"),
        ("train-images-idx3-ubyte", (120,), "does not hold images"),
    ],
)
def test_mismatched_files_are_refused(tmp_path, name, shape, cause):
    write_idx_folder(tmp_path)
    (tmp_path / name).write_bytes(idx_bytes(torch.ones(shape)))
    assert_refused(lambda: load_images(tmp_path), tmp_path / name, cause)


def test_digits_splits_are_disjoint_and_ignore_the_global_seed():
    splits = load_images()
    torch.manual_seed(1)
    torch.testing.assert_close(load_images()[2].tensors, splits[2].tensors)
    assert len(torch.cat([split.tensors[0] for split in splits]).unique(dim=0)) == 1797
    assert [len(split) for split in splits] == [1197, 240, 360]
    std, mean = torch.std_mean(splits[0].tensors[0])
    assert (std, mean) == pytest.approx((1, 0), abs=1e-5)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", [TEXT, "plain\n", "Привет, мир\n", "一\u3000一\u3000日本語🙂\n"])
def test_unicode_text(scratch, text, codec, mark, line_end):
    scratch.write_bytes((mark + text.replace("\n", line_end)).encode(codec))
    assert read_text(scratch) == text


@given(st.text(st.characters(exclude_categories=["C"])), st.sampled_from(["utf-8", "utf-16"]))
def test_text_round_trip(scratch, text, codec):
    scratch.write_bytes(f"a{text}".encode(codec))
    assert read_text(scratch) == unicodedata.normalize("NFC", f"a{text}")


def test_windows_1252_is_a_guess_and_says_so(scratch):
    scratch.write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(UserWarning, match="reading it as Windows-1252"):
        assert read_text(scratch) == TEXT


def test_a_given_encoding_overrides_the_guess(scratch):
    scratch.write_bytes("Привет".encode("cp1251"))
    assert read_text(scratch, "cp1251") == "Привет"
    assert_refused(lambda: read_text(scratch, "cp-none"), scratch, "no such text encoding")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (codecs.BOM_UTF8 + b" \r\n", "empty"),
        ("déjà".encode()[:-1], "truncated"),
        ("plain".encode("utf-16")[:-1], "truncated"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not .* text"),
        (b"a stray zero \0 does not make it UTF-16", "not utf-8 text"),
    ],
)
def test_bad_text_is_refused(scratch, content, cause):
    scratch.write_bytes(content)
    assert_refused(lambda: read_text(scratch), scratch, cause)


def test_a_folder_is_not_a_text(tmp_path):
    assert_refused(lambda: read_text(tmp_path), tmp_path, "cannot be read")


def test_the_manual_repeats_no_paragraph():
    paragraphs = python_manual().split("\n\n")
    assert len(set(paragraphs)) == len(paragraphs) > 1000
