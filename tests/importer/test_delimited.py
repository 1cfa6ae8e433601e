import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dtrace._importer import limits
from tests.importer.reading import read

CLEAN = "width,height,label\n1.5,1200.25,café\n2.25,3,NA\n-0.5,4000,007\n"
LINES = CLEAN.splitlines()
X = [[1.5, 1200.25], [2.25, 3], [-0.5, 4000]]
LABELS = ["café", "NA", "007"]


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for member in members:
            archive.writestr(member, CLEAN)
    return buffer.getvalue()


AS_SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank rows": "\n" + "\n\n  \n,,\n".join(LINES) + "\n,,\n\n",
    "title": "Sizes, by label\n\n" + CLEAN,
    "padded title": "Sizes,,\nExported,today,\n,,\n" + CLEAN,
    "two headers": "size,size,kind\n" + CLEAN,
    "header case": CLEAN.replace(LINES[0], " Width ,HEIGHT, Label"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(",")) for line in LINES
    ),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "space before quotes": CLEAN.replace(",café", ', "café"').replace(",3", ", 3"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": LINES[0] + "\n" + ",\n".join(LINES[1:]) + ",\n",
    "index without a name": "".join(f"{n or ''},{line}\n" for n, line in enumerate(LINES)),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped("data.csv", "__MACOSX/._data.csv"),
}


@pytest.mark.parametrize("variant", AS_SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(save, small_blocks, variant):
    result = read(save(AS_SAVED[variant]), target="label")
    assert result.X.tolist() == X
    assert result.y == LABELS
    assert [name.lower() for name in result.recipe.feature_names] == ["width", "height"]


REFUSED = {
    "code page": (CLEAN.encode("cp1252"), r"line 2: byte 0xe9 .*--encoding"),
    "empty": ("\n", "is empty"),
    "header only": (LINES[0], "a header and no rows"),
    "no header": ("1,2,3\n4,5,6\n".replace("1", "1.5"), "--no-header"),
    "empty cell": (CLEAN.replace(",3,", ",,"), "line 3, column 'height': the cell is empty"),
    "word": (CLEAN.replace(",3,", ",about 3,"), "line 3, column 'height': 'about 3'"),
    "infinity": (CLEAN.replace(",3,", ",1e999,"), "line 3, column 'height': '1e999'"),
    "no label": (CLEAN.replace("NA", " "), "line 3, column 'label': the target is missing"),
    "short row": (CLEAN.replace(",3,", ","), "line 3: the row has 2 fields where 3"),
    "long row": (CLEAN.replace(",3,", ",3,000,"), "line 3: the row has 4 fields where 3"),
    "other mark": (CLEAN.replace("4000", '"4.000,5"'), "line 4, .*--decimal"),
    "comma that may be thousands": ("a;label\n1,200;x\n3;y\n", "'1,200' .*--decimal"),
    "point that may be thousands": ("a;label\n1.200;x\n3;y\n", "'1.200' .*--decimal"),
    "open quote": (CLEAN.replace("café", '"café').replace("NA", '"NA"'), "line 2: a quoted"),
    "totals": ("label,a\nx,1\ny,2\nTotal,3\n", "line 4: the row looks like totals"),
    "repeated name": (CLEAN.replace("width", "height"), "2 columns named 'height'"),
    "misspelt name": (CLEAN.replace("label", "labels"), "Did you mean 'labels'"),
    "text column": ("a,label\nred,x\nblue,y\n", "--one-hot or --drop"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "cut short"),
    "two files in a zip": (zipped("a.csv", "b.csv"), "holds 2 files"),
    "workbook": (zipped("xl/workbook.xml"), "Excel workbook"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(save, case):
    content, message = REFUSED[case]
    with pytest.raises(ValueError, match=message) as caught:
        read(save(content), target="label")
    assert "data.csv" in str(caught.value)


def test_options_settle_what_is_ambiguous(save):
    assert read(save(CLEAN.encode("cp1252")), target="label", encoding="cp1252").y == LABELS
    assert read(save("a;b\n1,200;x\n"), target="b", decimal=",").X.tolist() == [[1.2]]
    assert read(save("9,9,9\n" + CLEAN), target="label", skip_rows=1).X.tolist() == X
    with pytest.raises(ValueError, match="line 1 looks like data"):
        read(save("9,9,9\n" + CLEAN), target="label")


def test_columns_without_a_header_keep_their_numbers_when_the_target_is_gone(save):
    trained = read(save("x,1,2\ny,3,4\n"), target="0", no_header=True)
    assert (trained.X.tolist(), trained.y) == ([[1, 2], [3, 4]], ["x", "y"])
    like = trained.recipe.for_prediction()
    assert read(save("5,6\n"), like=like).X.tolist() == [[5, 6]]
    assert read(save("x,5,6\n"), like=like).X.tolist() == [[5, 6]]
    with pytest.raises(ValueError, match="4 columns where 3"):
        read(save("x,5,6,7\n"), like=like)
    assert read(save("1,2,x\n"), target="-1", no_header=True).y == ["x"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_are_counted_through_blocks_blanks_and_quoted_line_ends(save, small_blocks, end):
    text = "Title\n\na,label\n" + '1,"two\nlines"\n\n' * 40 + "oops,x\n"
    with pytest.raises(ValueError, match=f"line {3 + 3 * 40 + 1}, column 'a': 'oops'"):
        read(save(text.replace("\n", end)), target="label")


def test_a_quote_inside_a_field_is_text(save, small_blocks):
    result = read(save("a,label\n" + '1,5" disk\n2,"a\nb"\n' * 20), target="label")
    assert result.y == ['5" disk', "a\nb"] * 20
    assert result.n_batches > 3


@pytest.mark.parametrize(
    ("late", "regression", "expected"),
    [
        ("3", None, [1, 2, 3]),
        ("007", None, ["1", "2", "007"]),
        ("other", None, ["1", "2", "other"]),
        ("+1", None, ["1", "2", "+1"]),
        ("9" * 20, None, ["1", "2", "9" * 20]),
        ("2.50", None, [1.0, 2.0, 2.5]),
        ("2.50", False, ["1", "2", "2.50"]),
    ],
)
def test_a_label_of_a_new_type_late_in_the_file(save, small_blocks, late, regression, expected):
    text = "a,label\n" + "0,1\n0,2\n" * 50 + f"0,{late}\n"
    assert read(save(text), target="label", regression=regression).y[-3:] == expected


def test_a_feature_that_turns_fractional_late_is_not_truncated(save, small_blocks):
    result = read(save("a,b,label\n" + "1,True,x\n" * 50 + "1.5,0.25,x\n"), target="label")
    assert result.X[[0, -1]].tolist() == [[1, 1], [1.5, 0.25]]


def test_limits_are_named(save, monkeypatch, small_blocks):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 2)
    with pytest.raises(ValueError, match="3 columns, and the limit"):
        read(save(CLEAN), target="label")
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)
    with pytest.raises(ValueError, match="line 3: the line is longer than the limit"):
        read(save("a,label\n1,x\n2," + "y" * 2000 + "\n"), target="label")


_LABEL = st.text('ab ,;"\n\té7', min_size=1, max_size=6).map(lambda text: f"<{text}>")
_NUMBER = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=60)
@given(
    rows=st.lists(st.tuples(_NUMBER, _LABEL, _NUMBER), min_size=1, max_size=30),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    block=st.integers(64, 300),
)
def test_what_csv_writes_comes_back_exactly(
    tmp_path_factory, rows, delimiter, quoting, encoding, block
):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([("a", "y", "b"), *rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "BLOCK_BYTES", block)
        result = read(path, target="y", decimal=".")
    np.testing.assert_array_equal(result.X, [(a, b) for a, _, b in rows])
    assert result.y == [label for _, label, _ in rows]
