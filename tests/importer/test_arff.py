import gzip

import pytest

from tests.importer.reading import read

HEADER = """\
% Trees, by age, and girth
@RELATION 'an orchard'

@attribute 'trunk girth' REAL % in cm
@attribute grafted {0, 1}
@attribute soil{clay,'wet, peat',sand}
@attribute\tclass {NA, "it's 5%", 'a\\'b'}
@DATA
"""
DENSE = """\
1.5, 0, clay, NA
% felled
0,1,'wet, peat',"it's 5%" % replanted

-2\t0\tclay\t'a\\'b'
"""
SPARSE = """\
{0 1.5}
{1 1, 2 'wet, peat', 3 "it's 5%"}
{3 'a\\'b',0 -2}
"""
X = [[1.5, 0, 1, 0, 0], [0, 1, 0, 0, 1], [-2, 0, 1, 0, 0]]


@pytest.mark.parametrize("rows", [DENSE, SPARSE])
@pytest.mark.parametrize(
    "saved", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode())]
)
def test_dense_and_sparse_rows_with_their_declared_values(save, small_blocks, rows, saved):
    result = read(save(saved(HEADER + rows * 5), "data.txt"), target="class")
    assert result.X.tolist() == X * 5
    assert result.y == ["NA", "it's 5%", "a'b"] * 5
    assert result.is_sparse == (rows is SPARSE)
    soils = ["soil=clay", "soil=sand", "soil=wet, peat"]
    assert result.recipe.feature_names == ["trunk girth", "grafted", *soils]
    assert result.notes == ""
    other = save(HEADER + (SPARSE if rows is DENSE else DENSE), "other.arff")
    assert read(other, like=result.recipe.for_prediction()).X.tolist() == X


@pytest.mark.parametrize("rows", [DENSE + "?,0,?,NA\n1,1,clay,?\n", SPARSE + "{0 ?,2 ?}\n{3 ?}\n"])
def test_a_question_mark_is_missing(save, rows):
    result = read(save(HEADER + rows), target="class", fill=7.0, drop_bad_rows=True)
    assert result.X.tolist() == [*X, [7, 0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + DENSE + "1,0,clay\n", "line 14: the row has 3 fields where 4"),
        (HEADER + DENSE + "1,0,clay,NA,{2}\n", "line 14: the row ends in a weight"),
        (HEADER + SPARSE + "{4 1}\n", "line 12: .* less than 4"),
        (HEADER + SPARSE + "{0 1, 1\n", "line 12: .* closing brace"),
        (HEADER + SPARSE + "{0 3cm}\n", "line 12, column 'trunk girth': '3cm'"),
        (HEADER, "a header and no rows"),
        (HEADER.replace("REAL", "relational") + DENSE, "line 4: .* not relational"),
    ],
)
def test_faults_are_located(save, text, message):
    with pytest.raises(ValueError, match=message):
        read(save(text), target="class", fill=0.0)
