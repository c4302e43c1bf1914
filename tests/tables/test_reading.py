"""Tables as people save them give the clean file's result, or a message that names the cause."""

import datetime
import importlib
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import units as u

import greybox_bo as gbo
from tests.support.files import DATA

CLEAN = "T,volume,share\n350.25,1234.5,0.5\n360.5,20,0.25\n"
EXPECTED = [[350.25, 1234.5, 0.5], [360.5, 20, 0.25]]
HEAD = ["T", "volume", "share"]


@pytest.fixture(scope="module")
def problem():
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(320, 400), units=u.K)
    m.volume = pyo.Var(units=u.m**3)
    m.share = pyo.Var(bounds=(0, 1), units=u.dimensionless)
    m.cost = pyo.Objective(expr=m.T + m.volume - m.share)
    return gbo.Problem(m, [m.T], [m.volume, m.share])


@pytest.fixture
def read(problem, tmp_path):
    """The values that a new study has after a table; none, if the table is refused."""

    def read(content, **options):
        study, path = gbo.Study(problem), tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        try:
            study.tell_table(path, **options)
        except gbo.StudyError:
            assert study.history.empty
            raise
        read.history = study.history
        return study.history[HEAD].to_numpy().tolist()

    return read


def xlsx(*sheets, edit=lambda page: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets, 1):
        page = book.create_sheet(f"day {number}")
        for row in rows:
            page.append(row)
        edit(page)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def patched(workbook, *replacements):
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook)) as old,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in replacements:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return stream.getvalue()


def one_variable(bounds, units, heading, cell):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=bounds, units=units)
    m.cost = pyo.Objective(expr=m.x + m.y)
    study = gbo.Study(gbo.Problem(m, [m.x], [m.y]))
    return study.tell_table(pd.DataFrame({"x": [0.5], heading: [cell]}))[0].y["y"]


ORDINARY = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": "T,volume [m³],share,заметка\n350.25,1234.5,0.5,да\n360.5,20,0.25,\n".replace(
        "³", "3"
    ).encode("cp1251"),
    "western unit": CLEAN.replace("volume", "volume [m³]").encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": "sep=;\nT;volume;share\n350,25;1.234,5;0,5\n360,5;20;0,25\n;;\n",
    "spaced thousands": "T;volume;share\n350,25;1\xa0234,5;0,5\n360,5;20;0,25",
    "typed commas": 'T,volume,share\n350.25,"1234,5","0,5"\n360.5,20,"0,25"',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "titles": 'Run log\nT,see below\n\n t , VOLUME (M3), "Share"\n' + CLEAN[15:] + "\nby Friday\n",
    "order": "share,x,T,volume,volume (std)\n.5,a,350.25,1234.5,1\n\n25%,b,3.605E+02,２０,2",
    "units row": "T,volume,share\n°C,[L],%\n77.1,1234500,50\n87.35,20000,25",
    "rule": CLEAN.replace("share\n", "share\n-,---,-\n"),
    "joined files": CLEAN.replace("0.5\n", "0.5\nT,volume,share\n"),
    "later sheet": xlsx([["notes"]], [[], [None, *HEAD], *([None, *row] for row in EXPECTED)]),
    "wrong size": patched(xlsx([HEAD, *EXPECTED]), ('ref="A1:C3"', 'ref="A1:A1"')),
    "far corner": xlsx([HEAD, *EXPECTED], edit=lambda page: page.cell(9, 16384, "x")),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_table_reads_as_the_clean_one(read, name):
    np.testing.assert_allclose(read(ORDINARY[name]), EXPECTED, rtol=1e-14)


REFUSED = [
    (CLEAN + '370,"1,234",0.5', r"B4 \(volume\) is '1,234', which is ambiguous"),
    ("T;volume;share\n350;1.234;1", "B2.*ambiguous"),
    ("T;volume;share\n350,5;1.234;0,5", "B2.*ambiguous"),
    (CLEAN + "370,12,0,5", "row 4 has 4 cells"),
    ("T,volume,share,status\n370,12,5,,", "row 2 has 5 cells"),
    (CLEAN + "370,<5,0.5", "B4.*not a number"),
    (CLEAN + "370,1e999,0.5", "B4.*finite"),
    (CLEAN + "370,#DIV/0!,0.5", "B4.*spreadsheet error"),
    (CLEAN + ",5,0.5", "A4.*no value"),
    ('T,volume,share,note\n350,1,0.5,"open\n360,2,0.5,', "row 2.*quotation"),
    (CLEAN.replace("volume", "volum"), "no column for 'volume'.*Is 'volum' meant"),
    ("T,volume,share,T\n350,1,0.5,360", "A1 and .*D1"),
    (CLEAN.replace("volume", "volume [kg]"), "B1.*'kg'"),
    ("T [K],volume,share\ndegC,,\n350,1,0.5", "A2.*not the header's"),
    ("trial,T,volume,share\nmean,350,1,0.5", "A2.*not a trial number"),
    ("T,volume,share,status\n350,1,0.5,doubtful", "D2.*Write failed"),
    ("T,volume,share,status\n350,1,,complete", "C2.*marked complete"),
    ("", "empty"),
    (b"\xd0\xcf\x11\xe0", r"\.xls"),
    (xlsx([HEAD])[:900], "damaged"),
    (xlsx([HEAD, [350, "=1+1", 0.5]]), "'day 1', cell B2.*formula with no stored result"),
    (patched(xlsx([HEAD, [350, "=1+1", 0.5]]), ("<v ?/>|<v></v>", "<v>0</v>")), "B2.*formula"),
    (xlsx([HEAD, [350, "#N/A", 0.5]]), "B2.*#N/A"),
    (xlsx([HEAD, [350, datetime.date(2024, 1, 5), 0.5]]), "B2.*date"),
    (xlsx([HEAD, [350, True, 0.5]]), "B2.*not a number"),
    (xlsx([HEAD], [HEAD]), "'day 1' and .*'day 2'"),
    (CLEAN + "350,1,0.5\n" * 10_000, "10,000 rows"),
    (CLEAN + " " * 20_000_000, "20,000,000 bytes"),
    (patched(xlsx([HEAD]), ("<sheetData>", "<sheetData>" + " " * 50_000_000)), "unpacked"),
    (xlsx([HEAD], edit=lambda page: [page.cell(r, 16384, 1) for r in range(2, 200)]), "cells"),
]


@pytest.mark.parametrize("content, message", REFUSED, ids=[message for _, message in REFUSED])
def test_a_refusal_names_the_cause_and_records_nothing(read, content, message):
    with pytest.raises(gbo.StudyError, match=message):
        read(content)


def test_options_settle_what_a_file_leaves_open(read):
    doubtful = 'T,volume,share\n350.5,"1,234",0.5'
    assert read(doubtful, decimal=",") == [[350.5, 1.234, 0.5]]
    assert read(doubtful, decimal=".") == [[350.5, 1234, 0.5]]
    assert read(xlsx([HEAD], [HEAD, *EXPECTED]), sheet="day 2") == EXPECTED
    russian = "T,volume,share,status,reason\n350,,,failed,утечка".encode("cp1251")
    with pytest.raises(gbo.StudyError, match="row 2.*encoding"):
        read(russian)
    read(russian, encoding="cp1251")
    assert list(read.history["reason"]) == ["утечка"]


def test_the_bounds_of_a_decision_show_the_decimal_mark(read):
    assert read("T;volume;share\n350,125;1,234;1") == [[350.125, 1.234, 1]]


def test_a_calculated_formula_gives_its_result(read):
    book = xlsx([[*HEAD, "note"], [350, "=1+1", 0.5, "=TODAY()"]])
    book = patched(
        book, (r"1\+1</f>(<v ?/>|<v></v>)", "1+1</f><v>2</v>"), ('fullCalcOnLoad="1"', "")
    )
    assert read(book) == [[350, 2, 0.5]]


@pytest.mark.parametrize("heading", ["share", "share [%]"])
def test_a_cell_shown_as_a_percentage_is_divided_once(read, heading):
    def edit(page):
        page["C2"].number_format = "0.0%"

    book = xlsx([["T", "volume", heading], [350, 1, 0.45]], edit=edit)
    assert read(book)[0][2] == pytest.approx(0.45)


@pytest.mark.parametrize(
    "units, stated, cell, expected",
    [
        (u.K, "°F", 212, 373.15),
        (u.K, "C", -40, 233.15),
        (u.K, "delta_degF", 9, 5),
        (u.K / u.s, "°C/min", 6, 0.1),
        (u.Pa, "bar(a)", 2, 2e5),
        (u.MJ / u.h, "kW", 1000, 3600),
        (u.MJ / u.h, "mj/h", 7, 7),
        (u.g / u.L, "kg m⁻³", 3, 3),
        (u.W / u.m / u.K, "kW/(m K)", 2, 2000),
        (u.dimensionless, "g/kg", 5, 0.005),
        (u.dimensionless, "wt%", 5, 0.05),
        (u.dimensionless, "-", 5, 5),
        (u.Pa, "N/mm2", 2, 2e6),
        (u.N / u.m, "mN/m", 72, 0.072),
        (u.N, "KN", 2, 2000),
        (u.kg / u.s, "t/h", 36, 10),
        (u.kg / u.s, "Tonnes/h", 36, 10),
        (u.Btu / u.h, "kBtu/h", 2, 2000),
        (u.m**3, "dm3", 2, 0.002),
        (u.nm**3 / u.s, "nm3/min", 120, 2),
    ],
)
def test_units_are_converted(units, stated, cell, expected):
    assert one_variable(None, units, f"y ({stated})", cell) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    "bounds, units, stated, cause",
    [
        (None, u.bar, "barg", "gauge"),
        (None, u.s**-1, "rpm", "something else"),
        (None, u.kg, "ton", "more than one size"),
        (None, u.mg, "Mg", "only by case"),
        (None, u.m**3 / u.h, "Nm³/h", "normal, standard or actual"),
        (None, u.m**3 / u.h, "nm3/h", "normal, standard or actual"),
        (None, u.m**3 / u.h, "AM3/H", "normal, standard or actual"),
        (None, u.g / u.m**3, "mg nm-3", "normal, standard or actual"),
        (None, u.L / u.h, "nl/h", "normal, standard or actual"),
        (None, u.m**3 / u.h, "km3/h", "thousands or millions"),
        (None, u.m**3 / u.h, "MM3/D", "thousands or millions"),
        (None, u.kW, "MBtu/h", "a thousand, as M often does"),
        (None, u.kg / u.h, "Mlb/h", "a thousand, as M often does"),
        (None, u.kg / u.h, "mt/h", "a metric ton"),
        (None, u.g / u.L, "gr/L", "a gram or a grain"),
        (None, u.mg / u.mL, "Mg/L", "milli, or mega"),
        (None, u.kg, "9**9**9**9", "not known"),
        (None, u.kg, "1000 kg", "not known"),
        ((0, 50), u.K, "°C", "differences"),
        ((0, 1), None, "%", "fraction or a percentage"),
        ((320, 400), None, "°C", "outside its bounds"),
    ],
)
def test_a_unit_that_cannot_be_converted_safely_is_refused(bounds, units, stated, cause):
    with pytest.raises(gbo.StudyError, match=f"column 'y .*{cause}"):
        one_variable(bounds, units, f"y [{stated}]", 20)


def test_a_unit_that_the_model_lacks_is_reported(caplog):
    assert one_variable((320, 400), None, "y [K]", 350) == 350
    assert "gives 'y' no unit" in caplog.text


@pytest.mark.parametrize("name", ["photobioreactor", "reactor_flash"])
def test_a_case_study_table_gives_its_own_objective(name):
    path = DATA / f"{name}.csv"
    study = gbo.Study(importlib.import_module(f"flowsheets.{name}").problem())
    objectives = [trial.objective for trial in study.tell_table(path)]
    tolerance = {"photobioreactor": 1e-3, "reactor_flash": 30}[name]
    assert objectives == pytest.approx(
        list(pd.read_csv(path, comment="#").iloc[:, -1]), abs=tolerance
    )
    assert study.tell_table(path) == study.tell_table(pd.read_csv(path, comment="#").round(3)) == []
