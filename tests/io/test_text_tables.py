import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hashing.io import ColumnsLeftOutWarning, FormatError, read_table, read_vectors

X = [[1.5, -2.0], [3.25, 4.0]]
NAMED = "id,größe,b\n007,1.5,-2\ncafé,3.25,4\n"


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n3.25,4",
        "1.5,-2\r3.25,4\r",
        "1,5;-2\n3,25;4\n",
        "1,5 -2\n3,25 4\n",
        '"1,5","-2"\n"3,25","4"\n',
        "  1.5\t -2\n 3.25\t4\n",
        "1.5,-2,\n3.25,4,\n",
        "1.5D0 −2\n3.25 +4\n",
        "1.5,-2 # first\n3.25,4 # second\n",
        "sep=|\n1.5|-2\n3.25|4\n",
        "Survey of 2024\n\nx y\n1.5 -2\n3.25 4\n",
        "Survey, first wave\nx,y\n1.5,-2\n3.25,4\n",
        "Survey;\n;\nx;y\n1,5;-2\n3,25;4\n",
    ],
)
def test_spellings_of_one_table(file_of, text):
    table = read_table(file_of(text))
    assert_array_equal(table.vectors, X)
    assert table.ids is None
    assert table.left_out == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n1.5, -2\r\n\r\n,\r\n3.25, 4\r\n\x1a", "skipped line 4, where every cell is empty"),
        ("# 2 rows, 2 columns\n1.5,-2\n# 9,9\n3.25,4\n", "skipped line 3, as a comment or title"),
    ],
)
def test_spellings_with_a_line_that_may_be_a_row(file_of, text, message):
    with pytest.warns(UserWarning, match=message):
        table = read_table(file_of(text))
    assert_array_equal(table.vectors, X)
    assert table.ids is None
    assert table.left_out == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_unicode_encodings(file_of, encoding):
    table = read_table(file_of(NAMED.encode(encoding)))
    assert_array_equal(table.vectors, X)
    assert table.ids.tolist() == ["007", "café"]


def test_code_page_is_never_guessed_silently(file_of):
    path = file_of(NAMED.encode("cp1252"))
    assert_array_equal(read_vectors(path, columns="größe,b"), X)
    with pytest.warns(UnicodeWarning, match="--encoding"):
        assert read_table(path).ids[1] == "café"
    assert read_table(path, encoding="cp1251").ids[1] == "cafй"


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        (",0,1\n0,1.5,-2\n1,3.25,4\n", ["0", "1"]),
        (",id,x,y\n0,17,1.5,-2\n1,12,3.25,4\n", ["17", "12"]),
        ("x,y,item_id,label\n1.5,-2,17,0\n3.25,4,12,1\n", ["17", "12"]),
        ("id,2019,2020\na,1.5,-2\nb,3.25,4\n", ["a", "b"]),
        ("0,1,id\n1.5,-2,17\n3.25,4,12\n", ["17", "12"]),
        ("# id x y\n17 1.5 -2\n12 3.25 4\n", ["17", "12"]),
        ('"x" "y"\n"1" 1.5 -2\n"2" 3.25 4\n', ["1", "2"]),
        ("007,1.5,-2\n120,3.25,4\n", ["007", "120"]),
        ('id,x,y\n"a,\n""b""",1.5,-2\nNA,3.25,4\n', ['a,\n"b"', "NA"]),
        ("id,x,y\n#1,1.5,-2\n#2,3.25,4\n", ["#1", "#2"]),
        ("doc 1 2 3\t1.5\t-2\ndoc 4 5 6\t3.25\t4\n", ["doc 1 2 3", "doc 4 5 6"]),
        ('"\t1.5\t-2\nthe\t3.25\t4\n', ['"', "the"]),
        ('# 1.5 -2\n" 3.25 4\n', ["#", '"']),
        ("a\xa0b 1.5 -2\n. . . 3.25 4\n", ["a\xa0b", ". . ."]),
        ("2 2\n1999 1.5 -2 \n2000 3.25 4 \n", ["1999", "2000"]),
    ],
)
def test_ids_are_not_features(file_of, text, ids):
    table = read_table(file_of(text))
    assert_array_equal(table.vectors, X)
    assert table.ids.tolist() == ids
    with pytest.warns(ColumnsLeftOutWarning, match=table.left_out[0]):
        read_vectors(file_of(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4,5\n6,7\n", "line 2 has 3 cells"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1 has 2 cells"),
        ("the 0.5\nof 0.5 0.25\nin 0.5 0.75\n", "line 1 has 2 cells"),
        ("a,b\n1,2\n3,\n", r"line 3, column 1 \(b\): the cell is empty"),
        ("5,,3\n4,5,6\n", "line 1, column 1: the cell is empty"),
        ("a,b,c\n1,,3\n4,,6\n", "the cell is empty"),
        ("5,x,3\n4,5,6\n7,8,9\n", "line 1, column 1: 'x' is not a number"),
        ("x,5,3\n4,5,6\n7,8,9\n", "line 1, column 0"),
        ("NA,NA\n4,5\n", "line 1.*not a finite number"),
        ("1,2\n1_0,1e999\n3,4\n", "line 2"),
        ("a,b\n1,5,2,5\n", "has 2 names"),
        ("a,b\n", "no rows"),
        ("#DIV/0!,2\n3,4\n", "line 1, column 0"),
        ("id,x,y\na,1,2\n#b,3,\n", "line 3.*empty"),
        ("id,x\na,1\nb,2\nTotal,3\n", "line 4 holds the totals"),
        (",0,1,2\n0,1.5,2.5,\n1,3.5,4.5,\n", "empty"),
        ("a,b\n1,5%\n2,6%\n", "not plain numbers"),
        ('id,age,size,cost,v\n1,2,3,4,"[1.5, 2]"\n', "may be the lists in 'v'"),
        ("3 2\nthe 1 2\nof 3 4\n", "promises 3 vectors, but there are 2"),
        ("1.5;2\n3,5;4\n", "line 2.*decimal mark"),
    ],
)
def test_faults_are_located(file_of, text, cause):
    with pytest.raises(FormatError, match=rf"data\.csv: .*{cause}"):
        read_table(file_of(text))


COUNTED = "".join(f"{i},7\n" for i in range(1, 6))


@pytest.mark.parametrize(
    ("text", "option", "value", "first_row"),
    [
        ("0,1,2\n7,8,9\n", "header", True, [7, 8, 9]),
        ("0,1,2\n7,8,9\n", "header", False, [0, 1, 2]),
        ("1,234\t5\n", "decimal", ",", [1.234, 5]),
        ("1,234\t5\n", "decimal", ".", [1234, 5]),
        ("1.234;5\n", "decimal", ",", [1234, 5]),
        (COUNTED, "id_column", 0, [7]),
        (COUNTED, "id_column", "none", [1, 7]),
        ("sample,x\n" + COUNTED, "id_column", "sample", [7]),
        ("one,two\n1,5,7\n", "skip_rows", 1, [1, 5, 7]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(file_of, text, option, value, first_row):
    with pytest.raises(FormatError, match="--" + option.replace("_", "-")):
        read_table(file_of(text))
    assert read_table(file_of(text), **{option: value}).vectors[0].tolist() == first_row


def test_columns(file_of):
    path = file_of("id,a,b,c\n9,1,2,3\n")
    for columns in ["b,c", "2-3", [2, 3], ["b", 3], np.array([2, 3])]:
        assert read_vectors(path, columns=columns).tolist() == [[2, 3]]
    for columns in ["z", "2-4", [-1]]:
        with pytest.raises(FormatError, match="no column"):
            read_vectors(path, columns=columns)
    with pytest.raises(FormatError, match="both a position and the name"):
        read_vectors(file_of(",0,1\n0,5,6\n"), columns="0,1")


def test_round_trips_from_pandas(tmp_path):
    rng = np.random.default_rng(0)
    path = tmp_path / "a.csv.gz"
    for _ in range(100):
        values = rng.normal(size=rng.integers((1, 3), 30)) * 10.0 ** rng.integers(-30, 30)
        sep, decimal = rng.choice([",.", ";,", ";.", "\t.", "\t,", " .", ",,", "|."])
        header = bool(rng.integers(2))
        pd.DataFrame(values).to_csv(
            path,
            sep=sep,
            decimal=decimal,
            header=header,
            index=header and bool(rng.integers(2)),
            lineterminator=str(rng.choice(["\n", "\r\n"])),
            quoting=csv.QUOTE_ALL if sep == ";" else csv.QUOTE_MINIMAL,
        )
        assert_array_equal(read_table(path).vectors, values)


def test_many_blocks_and_a_late_fault(save):
    values = np.random.default_rng(0).normal(size=(1500, 50))
    path = save("txt", values)
    assert_array_equal(read_vectors(path), values)
    with path.open("a") as file:
        file.write("1 2\n")
    with pytest.raises(FormatError, match="line 1501"):
        read_vectors(path)


@pytest.mark.filterwarnings(r"ignore:.*data\.csv")  # our own warnings name the file
@pytest.mark.parametrize(
    "text", [NAMED, ",0,1\n0,1,2\n1,3,4\n", "2 2\na 1 2\nb 3 4\n", 'T\n# x\n"a";b\n1,5;2\n3;4\n']
)
def test_truncated_and_mutated_text_is_read_or_refused(file_of, text):
    rng = np.random.default_rng(0)
    whole = text.encode()
    cases = [whole[:size] for size in range(len(whole))]
    for _ in range(300):
        mutated = np.frombuffer(whole, np.uint8).copy()
        mutated[rng.integers(len(whole), size=3)] = rng.choice(list(b'\0\xff\n\r\t ,;."#01ex'), 3)
        cases.append(mutated.tobytes())
    for case in cases:
        try:
            table = read_table(file_of(case))
        except FormatError as error:
            assert "data.csv" in str(error)
        else:
            assert np.isfinite(table.vectors).all()
            assert table.ids is None or len(table.ids) == len(table.vectors)


@pytest.mark.parametrize("limit", [10, 131_072])
def test_long_quoted_cells_neither_obey_nor_change_the_limit_of_csv(tmp_path, limit):
    values = np.arange(40_000) + 0.5
    lines = "\n".join(" ".join(map(str, part)) for part in np.split(values, [2, 20_000]))
    (tmp_path / "long.csv").write_text(f'id,vector\na,"[{lines}]"\nb,"{values.tolist()}"\n')
    usual = csv.field_size_limit(limit)
    try:
        np.testing.assert_array_equal(read_table(tmp_path / "long.csv").vectors, [values, values])
        assert csv.field_size_limit() == limit
    finally:
        csv.field_size_limit(usual)
