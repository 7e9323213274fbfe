"""One set of counts, written in each of the papers' forms."""

import warnings

import numpy as np
import pytest
from astropy.table import QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import pofd_jax as pofd
from pofd_jax.config.tables import tabulated_spectrum
from pofd_jax.results.comparison import other_counts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

S, LOG = np.array([0.002, 0.01, 0.045, 0.2]), np.array([7.0, 5.9, 4.0, 1.4])
N, SR = 10**LOG, (180 / np.pi) ** 2
FORMS = {
    "dN/dS (1/Jy/sr)": N * SR,
    "dN/dS (gal/deg2/mJy)": N / 1e3,
    "dN/dS [Gal/Jy/sr]": N * SR,
    "dN/dS (N/deg^2/Jy)": N,
    "dN/dS (sources per sq. deg per µJy)": N / 1e6,
    "dN/dS (10³ deg⁻² Jy⁻¹)": N / 1e3,
    "dN/dS ((deg2 mJy)^-1)": N / 1e3,
    "dN/dS (mjy-1 sr-1)": N * SR / 1e3,
    "n(S) (/arcmin2/Jy)": N / 3600,
    "Counts (mJy-1.deg-2)": N / 1e3,
    "S^2.5 dN/dS (Jy^1.5/sr)": S**2.5 * N * SR,
    "dN/dS × S^2.5 [gal mJy1.5 deg-2]": (1e3 * S) ** 2.5 * N / 1e3,
    "S^(5/2) n(S) (Jy^3/2 sr^-1)": S**2.5 * N * SR,
    "S²·⁵dN/dS (Jy¹·⁵ sr⁻¹)": S**2.5 * N * SR,
    "dnds (Jy1.5/sr)": S**2.5 * N * SR,
    "S^2 dN/dS (Jy/sr)": S**2 * N * SR,
    "S dN/dS (deg-2)": S * N,
    "dN/dlnS (1/sr)": S * N * SR,
    "dN/dlog(S)": S * N * np.log(10),
    "dN/dlog10S (deg-2 dex-1)": S * N * np.log(10),
}


def written(folder, text):
    (path := folder / "counts.txt").write_text(text, encoding="utf-8")
    return path


def csv(folder, columns, delimiter=","):
    rows = [columns, *np.transpose(list(columns.values())).tolist()]
    return written(folder, "\n".join(delimiter.join(map(str, row)) for row in rows))


def assert_right(path):
    model, other = pofd.read_counts(path), other_counts(path)
    for flux, values in ((model.nodes, model.values), (other["flux"], other["log10_dnds"])):
        np.testing.assert_allclose(flux, S)
        np.testing.assert_allclose(values, LOG, atol=1e-4)
    return other


@pytest.mark.slow
@pytest.mark.parametrize("heading", FORMS)
def test_each_form_gives_the_same_counts_and_errors(tmp_path, heading):
    values = FORMS[heading]
    other = assert_right(csv(tmp_path, {"S (mJy)": 1e3 * S, heading: values, "err": values / 2}))
    np.testing.assert_allclose([other["lower"], other["upper"]], np.log10([N / 2, 1.5 * N]))
    columns = {"flux_mJy": 1e3 * S, f"log10 {heading}": np.log10(values), "err": [0.1] * 4}
    np.testing.assert_allclose(assert_right(csv(tmp_path, columns))["upper"], LOG + 0.1)


@pytest.mark.parametrize(
    "flux",
    [
        {"log10(S/mJy)": np.log10(1e3 * S)},
        {"log S [µJy]": np.log10(1e6 * S)},
        {"S_250 / mJy": 1e3 * S},
        {"Flux (Mjy)": 1e3 * S},
        {"Flux density (mJy)": 1e3 * S},
        {"S_low": S / 2, "S_high": 2 * S, "<S> (Jy)": S},
    ],
)
@pytest.mark.parametrize("delimiter", [",", "  "])
def test_ways_of_heading_the_flux(tmp_path, flux, delimiter):
    assert_right(csv(tmp_path, flux | {"S^2.5 dN/dS (Jy^1.5/sr)": S**2.5 * N * SR}, delimiter))


@pytest.mark.parametrize(
    "errors",
    [
        {"e_dnds": 0.1 * N, "E_dnds": 0.3 * N},
        {"b_dnds": 0.9 * N, "B_dnds": 1.3 * N},
        {"err+": 0.3 * N, "err-": -0.1 * N},
        {"dnds_err_lo (%)": [10] * 4, "dnds_err_hi (%)": [30] * 4},
        {"minus (dex)": [-np.log10(0.9)] * 4, "plus (dex)": [np.log10(1.3)] * 4},
        {"lower (1/sr/Jy)": 0.9 * N * SR, "upper (1/sr/Jy)": 1.3 * N * SR},
    ],
)
def test_unequal_errors(tmp_path, errors):
    other = assert_right(csv(tmp_path, {"S": S, "dnds": N} | errors))
    np.testing.assert_allclose([other["lower"], other["upper"]], np.log10([0.9 * N, 1.3 * N]))


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("dN/dS (dex)", LOG),
        ("dN/dS (log[deg-2 mJy-1])", LOG - 3),
        ("log10(dN/dS [1/deg2/mJy])", LOG - 3),
        ("log(S^2.5 dN/dS / Jy^1.5 sr^-1)", np.log10(S**2.5 * N * SR)),
        ("log10[dN/dlog10(S)] (deg-2)", np.log10(S * N * np.log(10))),
    ],
)
def test_ways_of_marking_a_logarithm(tmp_path, heading, values):
    assert_right(csv(tmp_path, {"S (Jy)": S, heading: values}))


def test_a_space_among_tabs_is_not_taken_for_thousands(tmp_path):
    path = written(tmp_path, "S(mJy) dnds(1/mJy/deg2) err\n20 140\t12\n45 11\t1.5")
    np.testing.assert_allclose(10 ** other_counts(path)["log10_dnds"], [140e3, 11e3])


def test_a_plain_error_belongs_to_the_counts_before_it(tmp_path):
    form = "S^2.5 dN/dS (Jy^1.5/sr)"
    other = assert_right(csv(tmp_path, {"S": S, "dnds": N, form: FORMS[form], "err": FORMS[form]}))
    np.testing.assert_allclose(other["upper"], np.log10(2 * N))
    assert "upper" not in assert_right(csv(tmp_path, {"S": S, "dnds": N, "N(>S)": N, "err": N}))


@pytest.mark.parametrize("format", ["mrt", "ipac", "latex", "aastex", "ecsv"])
@pytest.mark.parametrize("logarithmic", [False, True])
def test_the_formats_of_journals(tmp_path, format, logarithmic):
    name, values = ("logdNdS", LOG - 3) if logarithmic else ("dNdS", N / 1e3)
    unit = "dex(1/(mJy deg2))" if logarithmic and format == "mrt" else "1/(mJy deg2)"
    table = Table({"S": 1e3 * S, name: values.round(7)}, units={"S": "mJy", name: unit})
    table.write(tmp_path / "table", format=f"ascii.{format}")
    assert_right(tmp_path / "table")
    np.testing.assert_allclose(other_counts(QTable(table))["log10_dnds"], LOG, atol=1e-4)


def test_a_machine_readable_table_with_limits_and_gaps(tmp_path):
    rule = "-" * 80
    path = written(
        tmp_path,
        f"""Title: Counts
{"=" * 80}
Byte-by-byte Description of file: table1.txt
{rule}
   Bytes Format Units       Label    Explanations
{rule}
   1-  5 F5.1   mJy         S        Flux density
       7 A1     ---       l_Counts   Limit flag
   8- 14 F7.1   Jy+1.5/sr   Counts   Euclidean-normalised counts
  16- 21 F6.1   Jy+1.5/sr e_Counts   ? Uncertainty
{rule}
  2.0   5872.5 5872.5
 10.0 <26076.3
""",
    )
    other = other_counts(path)
    np.testing.assert_allclose(
        [other["log10_dnds"], other["upper"]], [[7, 5.9], [7.301, 5.9]], 1e-4
    )
    assert other["is_limit"].tolist() == [False, True]
    with pytest.raises(pofd.InputError, match=r"only an upper limit at 0\.01 Jy"):
        pofd.read_counts(path)


def test_latex_as_people_write_it(tmp_path):
    text = r"""\begin{table}\caption{Counts at 250\,$\mu$m, 2 of 3}
    \begin{tabular}{r@{\,}c|c} \hline\hline
    $S_{250}$ & $\frac{\mathrm{d}N}{\mathrm{d}S}$\tablenotemark{a} & Sources \\ % 1 & 2 \\
    ($\mu$Jy) & [gal\,deg$^{-2}$\,Jy$^{-1}$] & \\[1ex] (1) & (2) & (3) \\ \hline
    2\,000 & $(1.0 \pm 0.5) \times 10^{7}$ & \nodata \\
    10\,000 & $794{,}328.2^{+794{,}328.2}_{-397{,}164.1}$ & 12 \\
    $4.5\times10^4$ & $10^{4}$ $\pm$ 5,000 & 3 \\
    200\,000 & $< 25.119$ & 0
    \end{tabular}\end{table}"""
    other = other_counts(written(tmp_path, text))
    np.testing.assert_allclose([other["flux"], other["log10_dnds"]], [S, LOG], atol=1e-5)
    np.testing.assert_allclose(10 ** other["upper"] / N, [1.5, 2, 1.5, 1], 1e-4)
    np.testing.assert_allclose(10 ** other["lower"] / N, [0.5, 0.5, 0.5, 1], 1e-4)
    assert other["is_limit"].tolist() == [False, False, False, True]
    with pytest.raises(pofd.InputError, match="line 8: cannot read 'some'"):
        other_counts(written(tmp_path, text.replace("& 0\n", "& some\n")))
    with pytest.raises(pofd.InputError, match="2 LaTeX tables"):
        other_counts(written(tmp_path, 2 * text))


@pytest.mark.slow
@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    marks=st.sampled_from([",.", ".,", " .", " ,", "'.", "\u202f,"]),
    delimiter=st.sampled_from([";", "\t", "|"]),
    values=st.lists(st.integers(10**5, 10**11), min_size=2, max_size=2),
)
def test_thousands_are_read_where_the_decimal_mark_shows(
    tmp_path_factory, marks, delimiter, values
):
    cells = [f"{value / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    columns = {"S (µJy)": ["500", "900"], "dnds (1/Jy/deg2)": cells}
    other = other_counts(csv(tmp_path_factory.getbasetemp(), columns, delimiter))
    np.testing.assert_allclose(10 ** other["log10_dnds"], np.divide(values, 100))


@pytest.mark.parametrize("rows", [15, 200])
def test_cumulative_counts_are_differenced(tmp_path, rows):
    def dnds(flux):
        return 3e6 * (flux / 0.0025) ** -1.5 * np.exp(-flux / 0.0025)

    flux = np.geomspace(5e-4, 0.02, rows)
    number = np.array([integrate.quad(dnds, each, 0.2)[0] for each in flux])
    path = csv(tmp_path, {"S (mJy)": 1e3 * flux, "N(>S) (sr-1)": SR * number, "error": number})
    model, other = pofd.read_counts(path), other_counts(path)
    assert (model.nodes[0], model.nodes[-1]) == pytest.approx((5e-4, 0.02))
    tolerance = 0.04 if rows == 15 else 1e-3
    np.testing.assert_allclose(model.values, np.log10(dnds(np.array(model.nodes))), atol=tolerance)
    np.testing.assert_allclose(other["log10_dnds"], np.log10(dnds(other["flux"])), atol=tolerance)
    assert "lower" not in other and "differenced" in other["source"]


@pytest.mark.parametrize(
    ("heading", "values", "message"),
    [
        ("N(>S)", [18800, 2900, 150, 140], "cumulative .* too far apart or too noisy"),
        ("N(>S)", [1, 2, 3, 4], "cumulative .* only if they fall"),
        ("S^2.5 dN/dS", N, "has no unit, and normalised counts"),
        ("S^2.5 dN/dS (1/Jy/sr)", N, "does not convert"),
        ("dN/dS (deg-2)", N, "does not convert .* call the column what it is"),
        ("dN/dS (×10^3 Jy-1 deg-2)", N, "power of ten may multiply the unit or the numbers"),
        ("dN/dS (Jy-1 Mpc-3)", N, "does not convert"),
        ("N(S) (deg-2)", N, "The counts may be"),
        ("S N(>S)", N, "The counts may be"),
        ("N(<S)", N, "The counts may be"),
        ("dN/dS / S^2.5", N, "The counts may be"),
        ("ln dN/dS", N, "The counts may be"),
        ("dnds", ["1 ± 2 × 10^3"] * 4, "put brackets"),
    ],
)
def test_what_cannot_be_read_right_is_refused_by_name(tmp_path, heading, values, message):
    path = csv(tmp_path, {"S": S, heading: values})
    for read in (pofd.read_counts, other_counts):
        with pytest.raises(pofd.InputError, match=message):
            read(path)


@pytest.mark.parametrize(
    ("flux", "values"), [(1e3 * S, N), (1e3 * S, N / 1e3), (S, N * SR), (S, LOG), (S / 1e3, N)]
)
def test_unlikely_counts_with_no_units_get_a_warning(tmp_path, flux, values):
    np.savetxt(path := tmp_path / "bare.txt", np.transpose([flux, values]))
    with pytest.warns(UserWarning, match="far from any known sky"):
        assert pofd.read_counts(path).values.tolist() == pytest.approx(np.log10(values))
    with warnings.catch_warnings(action="ignore"):
        assert "far from any known sky" in other_counts(path)["source"]
    stated = csv(tmp_path, {"S (Jy)": flux, "dnds (1/Jy/deg2)": values})
    if values is LOG:  # only the slope is odd, and the units settle what the column holds
        pofd.read_counts(stated)
    else:
        with pytest.warns(UserWarning, match="has fluxes in 'Jy' .* far from any known sky"):
            pofd.read_counts(stated)


@pytest.mark.parametrize("heading", FORMS)
def test_an_astropy_table_may_have_its_units_in_its_names(heading):
    table = Table({"flux (mJy)": 1e3 * S, heading: FORMS[heading]})
    found = other_counts(table)
    assert table.colnames == ["flux (mJy)", heading]
    np.testing.assert_allclose([found["flux"], found["log10_dnds"]], [S, LOG])


def test_the_shared_tables(shared):
    paths = sorted((shared / "cases" / "tables").iterdir())
    assert len(paths) > 1
    for path in paths:
        if path.name == "no_units.txt":
            assert pofd.read_counts(path).values.tolist() == pytest.approx(LOG - 3, abs=1e-4)
        else:
            assert_right(path)


ELL = np.array([216.0, 2160, 21600])  # l = 21,600 is one cycle per arcmin
POWER = np.array([1e6, 1e5, 1e4])


@pytest.mark.parametrize(
    "columns",
    [
        {"k (1/deg)": ELL / 360, "P(k) (MJy^2/sr)": POWER / 1e12},
        {"k_theta [arcmin⁻¹]": ELL / 21600, "P(k) [Jy² sr⁻¹]": POWER},
        {"ell": [0, *ELL], "C_ell": [0, *POWER]},
        {"ℓ": ELL, "Cℓ (Jy2/sr)": POWER},
        {"l": ELL, "l(l+1)C_l/(2π) (Jy2/sr2)": ELL * (ELL + 1) * POWER / (2 * np.pi)},
        {"l": ELL, "l C_l (Jy2/sr)": ELL * POWER},
    ],
)
def test_each_form_of_a_spectrum(tmp_path, columns):
    spectrum = tabulated_spectrum(csv(tmp_path, columns), 0.0)
    np.testing.assert_allclose([spectrum.k, spectrum.power], [[0.01, 0.1, 1], POWER])


def test_a_spectrum_in_other_units_is_refused_or_doubted(tmp_path):
    with pytest.raises(pofd.InputError, match="frequency"):
        tabulated_spectrum(csv(tmp_path, {"l": ELL, "D_l (uK2)": POWER}), 0.0)
    for columns in ([ELL, POWER], [ELL / 21600, POWER / 1e12]):
        np.savetxt(tmp_path / "bare.txt", np.transpose(columns))
        with pytest.warns(UserWarning, match="far from any known sky"):
            tabulated_spectrum(tmp_path / "bare.txt", 0.0)
