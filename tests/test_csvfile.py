import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.csvfile import as_text, read_table
from cbs.errors import InputError


def read(folder, content, required=("load_db", "loss")):
    path = folder / "curve.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table(path, required, optional=["name"])
    return [table.numbers(name) for name in required]


@pytest.mark.parametrize(
    "content",
    [
        "load_db,loss\n-1.5,0.05\n2,1\n",
        "\ufeffLoss curve;;\r\n;;\r\nLoad (dB);Loss;\r\n-1,5;0,05;\r\n;;\r\n2;1;\r\n;;\r\n",
        "sep=;\nload_db;loss\n-1.5;0.05\n2;1",
        "LOAD_DB\tLOSS\n-1,5\t5%\n+2\t100 %\n".encode("utf-16"),
        "name;load_db;loss\r\nB\u00fcro;\u20131,5;0,05\r\nCaf\u00e9;2;1\r\n".encode("cp1252"),
        "\u0434\u043e\u043c\nnote,load_db,loss\n\u0434\u043e\u043c,-1.5,.05\n,2,1".encode("cp1251"),
        "load_db,loss\n[dB],-\n-1.5,.05\n2,1",
        'load_db,loss\n"-1,5","0,05"\n2,1\n',
        'note,loss,load_db\n"a, b\nc",5E-2,\u22121.5\u00a0dB\n# skipped\n,1.0,2 dB\n',
        ",,\n, load_db , loss\n, -1.5 , .05\n, load_db , loss\n, 2 , 1\n",
    ],
)
def test_every_saved_form_gives_the_same_numbers(tmp_path, content):
    assert read(tmp_path, content) == [[-1.5, 2.0], [0.05, 1.0]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n-3,5\n4\n", [-3.5, 4]),
        ("x,y\n1.234,0\n", [1.234]),
        ("x;y\n1,234;0\n", [1.234]),
        ("x;y\n1.234;0\n0.5;0\n", [1.234, 0.5]),
        ("x;y\n1.234,5;0\n1 234;0\n", [1234.5, 1234]),
        ('x,y\n"1,234.5",0\n"1,234,567",0\n', [1234.5, 1234567]),
        ("x\n1.234\n", [1.234]),
        ("name,x\n#1,5\n# a note,6\n", [5]),
    ],
)
def test_marks_are_read_by_what_the_file_shows(tmp_path, content, expected):
    assert read(tmp_path, content, ["x"]) == [expected]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        (
            "name,load_db,loss\n\u0434\u043e\u043c,1,0\n".encode("cp1251"),
            "line 2: .* Save it as UTF-8",
        ),
        ("name,load_db,loss\nBüro,1,0\n".encode() + b"\xe9,2,1\n", "line 3: .* Save it as UTF-8"),
        ("load,loss\n1,2\n", "names load_db and loss; it begins 'load,loss'"),
        ("load_db,loss\n", "no rows under its header"),
        ("load_db,loss,Loss\n1,2,3\n", "two columns are named loss"),
        ("load_db,loss\n1,5,0,05\n", "line 2: has 4 cells under 2 headings"),
        ('load_db,loss\n"1,234",0\n', "line 2: load_db is '1,234', in which ',' may mark"),
        ("load_db;loss\n1.234;0,5\n", "line 2: load_db is '1.234', in which '.' may mark"),
        ("load_db,loss\n1,0\n\n2\n", "line 4: loss is ''; expected a number"),
        ("load_db,loss\n#N/A,0\n", "load_db is '#N/A'; expected a number"),
        ("name,load_db,loss\na,1,0\nTotal:,1,0\n", "line 3: 'Total:' marks a summary"),
        ("load_db,loss\n" + "1" * 100_000 + "x,0\n", "expected a number"),
        ("load_db,loss\nmW,-\n1,0\n", "line 2: load_db is 'mW'"),
        ("load_db,loss\nnan,0\n", "expected a number"),
        ("load_db,loss\n1e999,0\n", "expected a number"),
        ("load_db,loss\n1 mW,0\n", "expected a number"),
        ("load_db,loss\n1.234.5,0\n", "expected a number"),
        ('load_db,loss\n"1' + "0" * 200_000, "is a quote unclosed"),
    ],
    ids=lambda value: str(value[:30]),
)
def test_a_refusal_names_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_any_number_survives_either_locale(tmp_path_factory, values, european):
    text = "x,y\n" + "".join(f"{value!r},0\n" for value in values)
    if european:
        text = text.replace(",", ";").replace(".", ",")
    assert read(tmp_path_factory.mktemp("csv"), text, ["x"]) == [values]


@pytest.mark.parametrize("cell", ["=A1", "+1", "-x", "@SUM(1)", "\t=A1"])
def test_text_that_looks_like_a_formula_stays_text(cell):
    assert as_text(cell) == f"'{cell}"
