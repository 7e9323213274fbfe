import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from pofd_jax.errors import InputError
from pofd_jax.files.text import column_values, find_column, read_table, read_text

TEXT = 'noise = "5 µJy/beam"\nfwhm = "18.1″"\narea = "10 deg²"\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_newlines_give_the_same_text(tmp_path, encoding, newline):
    path = tmp_path / "a file.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\nµJy".encode("cp1252"), "line 2: the byte 0xB5 .* save the file as UTF-8"),
        (b"SIMPLE  =    T", "is a FITS file"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_what_is_not_unicode_text_is_refused(tmp_path, data, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "file")


def test_missing_files_and_folders_are_named(tmp_path):
    for path in (tmp_path / "absent.toml", tmp_path):
        with pytest.raises(InputError, match=f"cannot read .*{path.name}"):
            read_text(path)


def columns(tmp_path, text):
    (tmp_path / "table.txt").write_text(text, encoding="utf-8")
    table = read_table(tmp_path / "table.txt")
    flux, dnds = find_column(table, ["flux", "s", "col1"]), find_column(table, ["dnds", "col2"])
    return column_values(flux, "Jy").tolist(), column_values(dnds, "1/(Jy deg2)").tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0.0015 2e7\n0.02 1500.5\n",
        "flux,dnds\n0.0015,2e7\n0.02,1500.5",
        "# Model A, 2 of 3\n# S (mJy)  dN/dS [deg-2 Jy-1]\n1.5  2D+07  # faint\n\n20  1500.5\n",
        "sep=;\nAt 250 um;\n;\nFlux (µJy);dN/dS (deg⁻² Jy⁻¹);\n1500;2E+07;\n20000;1500,5;\n;;",
        'source\t"dN/dS"\tflux [mJy]\nours\t2e7\t1,5\ntheirs\t1500,5\t20\n',
        "flux dnds\nmJy 1/(deg2*mJy)\n1.5 2e4\n20 1.5005\n",
        "| flux | dnds |\n|---|---|\n| 1.5e−3 | 2e7 |\n| .02 | +1500.5 |\n",
        ",flux,dnds\n0,0.0015,2e7\n1,0.02,1500.5\n",
        "flux dnds\n0.0015 20,000,000\n0.02 1,500.5\n",
        "flux dnds\n0,0015 2e7\n0,02 1500,5\n",
    ],
)
def test_ways_of_writing_a_table_give_the_same_numbers(tmp_path, text):
    flux, dnds = columns(tmp_path, text)
    assert flux == pytest.approx([0.0015, 0.02])
    assert dnds == pytest.approx([2e7, 1500.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flux;dnds\n1;1,500\n2;300\n", "line 2: cannot read '1,500'"),
        ("flux;dnds\n1;1,5\n2;1.300\n", "line 2: cannot read '1,5'"),
        ('flux,dnds\n1,"1,234.5"\n2,"3,5"\n', "line 2: cannot read '1,234.5'"),
        ("flux;dnds\n0,5;1.500\n2;300\n", "line 2: cannot read '1.500'"),
        ("flux,dnds\n1,5\n2,n/a\n", "line 3: cannot read 'n/a'"),
        ("flux,dnds\n1,\n2,5\n3,4\n", "no number in row 1"),
        ("flux,dnds\n,7\n\n2,5\n3,4\n", "no number in row 1"),
        ("flux,dnds\n1,5\n#NUM!,4\n3,3\n", "line 3: cannot read '#NUM!'"),
        ("flux dnds\n~1 7\n2 5\n", "line 2: cannot read '~1'"),
        ("flux dnds\n1 5\n2\n", "line 3: 1 values"),
        ("flux (K),dnds\n1,5\n", "does not convert to Jy"),
        ("flux,flux\n1,5\n", "two columns called"),
        ("# fluxes are in mJy\n1 5\n", "cannot match the heading"),
        ("flux,dnds\n", "no rows of numbers"),
        ("# %ECSV 1.0\n# ---\n# datatype: [\n1 5\n", "cannot read the table"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        columns(tmp_path, text)


@pytest.mark.parametrize("name", ["table.ecsv", "table.fits"])
def test_astropy_tables_keep_their_units(tmp_path, name):
    path = tmp_path / name
    Table({"k": [1.0, 2.0]}, units={"k": "1/deg"}).write(path)
    if name.endswith("ecsv"):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert column_values(read_table(path)["k"], "1/arcmin") == pytest.approx([1 / 60, 2 / 60])


def test_arguments_in_headings_are_not_units(tmp_path):
    (tmp_path / "pk").write_text("k (cycles/arcmin),P(k) (Jy²/sr),N(>S)\n1,2,3\n", encoding="utf-8")
    table = read_table(tmp_path / "pk")
    assert table.colnames == ["k", "P(k)", "N(>S)"]
    assert column_values(table["k"], "1/deg") == pytest.approx([60])
    assert column_values(table["P(k)"], "Jy2/sr") == [2]


@pytest.mark.slow
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=1, max_size=5),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
)
def test_numbers_survive_any_delimiter(tmp_path_factory, rows, delimiter):
    lines = [delimiter.join(map(str, row)) for row in [("flux", "dnds"), *rows]]
    read = columns(tmp_path_factory.getbasetemp(), "\n".join(lines))
    np.testing.assert_array_equal(np.transpose(read), rows)
