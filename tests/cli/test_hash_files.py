"""`pairs` on hashes as other programs save them, against distances counted on Python's integers."""

import json
import os
from itertools import combinations
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

from hashing.cli import app

HASHES = np.random.default_rng(0).integers(0, 2**64, 230, dtype=np.uint64).tolist()
HASHES[210:] = [value ^ (1 << 3 * n + 6) ^ (n % 2) for n, value in enumerate(HASHES[:20])]
SIGNED = np.array(HASHES, np.uint64).view(np.int64).tolist()
HEX = [f"{value:016x}" for value in HASHES]
BITS = np.array([[digit == "1" for digit in f"{value:064b}"] for value in HASHES])
SIGNS = np.where(BITS, 1, -1)
ROWS = list(range(len(HASHES)))
NAMES = [f"img/{row}.jpg" for row in ROWS]
DIGESTS = [np.random.default_rng(row).bytes(16).hex() for row in ROWS]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(arguments):
    command = f"pairs {arguments} --radius 3 --output-format jsonl"
    return CliRunner().invoke(app, command, catch_exceptions=False)


def found(arguments):
    result = run(arguments)
    assert result.exit_code == 0, result.output
    return [tuple(json.loads(line).values()) for line in result.stdout.splitlines()]


def refusal(arguments):
    result = run(arguments)
    assert result.exit_code == 1, result.output
    return result.stderr


def expected(names=ROWS, hashes=HASHES):
    pairs = combinations(zip(names, hashes, strict=True), 2)
    return [(a, b, d) for (a, x), (b, y) in pairs if (d := (x ^ y).bit_count()) <= 3]


def write(template, top="", name="h.csv", encoding="utf-8"):
    lines = (
        template.format(
            n=n,
            name=NAMES[n],
            v=HASHES[n],
            signed=SIGNED[n],
            q=90 + n % 11,
            md5=DIGESTS[n],
            signs=" ".join(map(str, SIGNS[n])),
            nbsp_signs="\u00a0".join(map(str, SIGNS[n])),
            bytes=",".join(map(str, HASHES[n].to_bytes(8, "big"))),
        )
        for n in ROWS
    )
    Path(name).write_text(top + "\n".join(lines) + "\n", encoding)
    return name


@pytest.mark.parametrize(
    ("top", "template", "names"),
    [
        ("", "{v:016x}", ROWS),
        ("", "{v:064X}", ROWS),
        ("", "{v:x}", ROWS),
        ("", "{v:#x}", ROWS),
        ("", "{v}", ROWS),
        ("", "{v:020}", ROWS),
        ("", "{signed}", ROWS),
        ("phash\n", "{v:016x}", ROWS),
        ("", "{name},{v:016x}", NAMES),
        ("", "{v:016x}  {name}", NAMES),
        ("", "my {name} {v:016x}", [f"my {name}" for name in NAMES]),
        ("", "#{name}\t{signed}", [f"#{name}" for name in NAMES]),
        ("", "{name}\u00a0{v}", NAMES),
        ("", "{name};\u00a0{v:016x}\u00a0;", NAMES),
        ("", "{n},{v}", list(map(str, ROWS))),
        ("", "{v:064x},{q},{name}", NAMES),
        ("sep=,\nfile,hash\n", "{name},{v}", NAMES),
        ("My hashes\n\n# made today\nfile;dhash\n", '"{name}";"{v:016x}"', NAMES),
        ("hash,quality\n", "{v:016x},{q}", ROWS),
        ("hex,quality\n", "{v:016x},{q}", ROWS),
        (",0\n", "{name},{v}", NAMES),
        ("path,md5,phash,width\n", "{name},{md5},{v:016x},{q}0", NAMES),
        ("id,simhash\n", "{md5},{signed}", DIGESTS),
        ("", "{name} {signs}", NAMES),
        ("sep= \n", "{name}\u00a0{nbsp_signs}", NAMES),
        ("", "{md5},{v:064b}", DIGESTS),
        ("", "{md5},{bytes}", DIGESTS),
        ("id,code\n", '{md5},"[{bytes}]"', DIGESTS),
    ],
)
def test_text(top, template, names):
    assert found(write(template, top)) == expected(names) != []


@pytest.mark.parametrize(
    "column", [HEX, np.array(HASHES, np.uint64), SIGNED, SIGNS.tolist(), BITS.tolist()]
)
def test_tables_with_a_column_of_names(column):
    table = pd.DataFrame({"file": NAMES, "hash": column, "quality": 100})
    table.to_parquet("h.parquet"), table.to_feather("h.feather")
    table.to_json("h.jsonl", orient="records", lines=True)
    table.to_json("records.json", orient="records")
    table.to_json("split.json", orient="split"), table.to_json("columns.json")
    for name in os.listdir():
        assert found(name) == expected(NAMES), name


def test_other_tables():
    Path("map.json").write_text(json.dumps(dict(zip(NAMES, HEX, strict=True))))
    Path("lists.json").write_text(json.dumps({"file": NAMES, "hash": HASHES}))
    Path("pairs.json").write_text(json.dumps(list(zip(NAMES, HASHES, strict=True))))
    pd.DataFrame({"hash": list(map(bytes.fromhex, HEX))}, NAMES).to_parquet("bytes.parquet")
    pd.DataFrame(BITS, NAMES).to_csv("booleans.csv")
    pd.DataFrame(SIGNS, NAMES).add_prefix("hash").to_csv("signs.csv")
    np.savez("both.npz", hashes=HEX, names=NAMES)
    np.save("records.npy", np.rec.fromarrays([NAMES, SIGNED], names="file,hash"))
    with h5py.File("both.h5", "w") as file:
        file["paths"], file["phash"] = NAMES, np.array(HASHES, np.uint64)
    for name in os.listdir():
        assert found(name) == expected(NAMES), name


def test_arrays_and_lists():
    arrays = [np.array(HASHES, np.uint64), np.array(SIGNED)[:, None], HEX, np.array(HEX, "S"), BITS]
    for number, array in enumerate([*arrays, SIGNS.astype(np.int8), SIGNS.astype(np.float32)]):
        np.save(f"{number}.npy", array)
    np.savetxt("signs.txt", SIGNS), savemat("signs.mat", {"B": SIGNS * 1.0})
    savemat("words.mat", {"h": np.array(HASHES, np.uint64)})
    Path("integers.json").write_text(json.dumps(HASHES))
    Path("hex.json").write_text(json.dumps(HEX))
    for name in os.listdir():
        assert found(name) == expected(), name


def test_files_are_read_together():
    os.mkdir("parts")
    np.save("parts/1.npy", np.array(SIGNED[:100]))
    Path("parts/2.txt").write_text("\n".join(HEX[100:]))
    assert found("parts") == expected()
    Path("digits.txt").write_text("1234567890123456\n1234567890123457\n")
    assert found("parts/2.txt digits.txt") == [(130, 131, 1)]
    assert "32 bytes" in refusal("parts " + write("{v:064x}"))


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_a_pipe_is_read_once():
    reading, writing = os.pipe()
    with open(writing, "w") as pipe:
        pipe.write("\n".join(HEX))
    with open(reading):
        assert found(f"/dev/fd/{reading}") == expected()


@pytest.mark.parametrize(
    ("top", "template", "option", "names"),
    [
        ("", "{v:064x},{q}", "--columns 0", ROWS),
        ("", "{v:064x},100", "--columns 0", ROWS),
        ("", "{md5},{v:016x}", "--id-column 0", DIGESTS),
        ("file,ahash,phash\n", "{name},{md5},{v:016x}", "--columns phash", NAMES),
        ("0\n", "{v}", "--header", ROWS),
        ("", "{name} {signs} {q}", "--columns 1-64", NAMES),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(top, template, option, names):
    assert option.split()[0] in refusal(write(template, top))
    assert found(f"h.csv {option}") == expected(names)


def test_short_codes_of_bytes_keep_ids_that_resemble_hashes():
    for top, names in [("sha,b0,b1\n", DIGESTS[:2]), ("", ["00000007", "00000009"])]:
        Path("c.csv").write_text(f"{top}{names[0]},200,4\n{names[1]},200,5\n")
        assert found("c.csv") == [(*names, 1)]


def test_digits_alone_may_be_hex_or_decimal():
    texts = ["1234567890123456", "1234567890123457", "1234567890123466"]
    Path("h.txt").write_text("\n".join(texts))
    assert "--code-format" in refusal("h.txt")
    for code_format, base in (("hex", 16), ("integers", 10)):
        values = [int(text, base) for text in texts]
        assert found(f"h.txt --code-format {code_format}") == expected(range(3), values)
    Path("h.txt").write_text("1e5\n1e7\n2e5\n")
    assert found("h.txt") == expected(range(3), [0x1E5, 0x1E7, 0x2E5])


def test_a_code_may_be_several_words():
    write("{name},{v},{signed}", "file,high,low\n")
    assert "--columns" in refusal("h.csv")
    doubled = [value << 64 | value for value in HASHES]
    assert found("h.csv --columns high,low") == expected(NAMES, doubled)


@pytest.mark.parametrize("row", [0, 5, 220])
@pytest.mark.parametrize(
    "cell", ["", "None", "1.23457E+19", "00ab12cd34ef56z8", "00ab12", "no such file"]
)
@pytest.mark.parametrize("header", ["", "file,hash\n"])
@pytest.mark.parametrize("column", [HEX, HASHES])
def test_a_damaged_hash_is_never_skipped(row, cell, header, column):
    cells = [*column[:row], cell, *column[row + 1 :]]
    Path("h.csv").write_text(header + "".join(map("{},{}\n".format, NAMES, cells)))
    assert f"row {row}" in refusal("h.csv")


def test_hashes_that_passed_through_floats_are_refused():
    np.save("h.npy", np.array(HASHES, float)), np.savetxt("h.txt", np.array(HASHES, float))
    pd.DataFrame({"file": NAMES, "hash": np.array(HASHES, float)}).to_parquet("h.parquet")
    for name in os.listdir():
        assert "53 bits" in refusal(name), name
