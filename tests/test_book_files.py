"""Books as people save them: each form gives the clean file's value, or is refused by its cause."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from helpers import black_scholes
from hypothesis import given
from hypothesis import strategies as st

import mlpaper as ml

TODAY = "2026-12-18"
MODEL = ml.GBM({"Société Ü": 2000, "Total": 60}, [0.25, 0.4], 0.03)
HEADER = "asset,kind,strike,expiry,quantity,multiplier"
ROWS = [
    ("Société Ü", "call", 2100.5, datetime.date(2027, 6, 18), -30, 10),
    ("Société Ü", "put", 1900, datetime.date(2027, 3, 5), 12, 10),
    ("Total", "put", 57.25, datetime.date(2028, 1, 21), -1500, 100),
    ("Total", "stock", None, None, -2400, 1),
]
CLEAN = "\n".join([HEADER, *(",".join(str(x or "") for x in row) for row in ROWS)]) + "\n"


def worth(vols=(0.25, 0.25, 0.4)):
    total = -2400 * 60
    for (name, kind, strike, expiry, quantity, multiplier), vol in zip(ROWS, vols, strict=False):
        years = (expiry - datetime.date(2026, 12, 18)).days / 365
        payoff, spot = getattr(ml, kind.title())(strike), 60 if name == "Total" else 2000
        total += quantity * multiplier * black_scholes(payoff, spot, vol, 0.03, 0, years)
    return pytest.approx(total, rel=1e-12)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("books") / "book.csv"

    def read(text, saved_as="utf-8", model=MODEL, **options):
        path.write_bytes(text.encode(saved_as))
        return ml.Portfolio(model, path, **{"today": TODAY} | options)

    return read


def with_column(heading, *cells, text=CLEAN):
    return "\n".join(map("{},{}".format, text.splitlines(), (heading, *cells)))


@given(
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([".", ".,", ".'", ",", ",.", ",\u202f"]),
    negative=st.sampled_from(["-{}", "({})", "{}-", "\u2212{}"]),
    day=st.sampled_from(
        ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%y", "%B %d, %Y", "%Y-%m-%d 00:00:00"]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(range(6)),
    untidy=st.booleans(),
)
def test_any_mix_of_conventions_gives_one_value(
    read, separator, marks, negative, day, encoding, end, order, untidy
):
    def written(cell):
        if isinstance(cell, int | float):
            digits = f"{abs(cell):,}".translate({44: marks[1:], 46: marks[0]})
            return negative.format(digits) if cell < 0 else digits
        return cell.strftime(day) if isinstance(cell, datetime.date) else cell or ""

    header = ["Underlying", "Type", "Strike Price", "Exp. Date", "Qty", "Contract size"]
    rows = [header, *ROWS[:2], [None] * 6, *ROWS[2:]]
    if untidy:
        rows = [["Positions", *[None] * 5], *rows, ["Grand total", None, None, None, -3918, None]]
    lines = (separator.join(f'"{written(row[j])}"' for j in order) for row in rows)
    assert read(end.join(lines), encoding).value() == worth()


FRAME = pd.DataFrame(ROWS, columns=HEADER.split(","), dtype=object)
SAME = {
    "clean": CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "comment and footnote": f"# Total: 4 rows\n{CLEAN}\nExported on 18 December 2026",
    "repeated header": CLEAN.replace("Total,put", f"{HEADER}\nTotal,put"),
    "subtotal": CLEAN.replace("Total,put", "Société Ü total,,,,-18,\nTotal,put"),
    "bare total": CLEAN + ",,,,-3918,",
    "decomposed accents": CLEAN.replace("Ü", "U\u0308"),
    "dashes for nothing": CLEAN.replace(",,,", ",-,n/a,"),
    "stock without multiplier": CLEAN.replace("-2400,1", "-2400"),
    "money": CLEAN.replace("57.25", "$57.25").replace("strike", "Strike (USD)"),
    "serial date": CLEAN.replace("2027-06-18", "46556"),
    "German": "Basiswert;Typ;Basispreis;Verfall;Stück;Kontraktgröße\nSociété Ü;C;2.100,5;"
    "18. Juni 2027;-30;10\nSociété Ü;P;1.900;5. März 2027;12;10\nTotal;P;57,25;21.01.2028;-1.500;"
    "100\nTotal;Aktie;;;-2.400;1",
    "long or short": with_column(
        "Side", "Sell", "Buy", "Short", "S", text=re.sub(r",-(\d)", r",\1", CLEAN)
    ),
    "two columns of kinds": with_column(
        "Asset class", *["OPT"] * 3, "STK", text=CLEAN.replace("kind", "Put/Call")
    ).replace("stock", ""),
    "tickers and names": with_column(
        "Symbol", "GLE", "GLE", "TTE", "TTE", text=CLEAN.replace("asset", "Name")
    ),
    "another meaning of type": with_column("Type", "Margin", "Margin", "Cash", "Cash"),
    "lined up": FRAME.fillna("").to_string(index=False),
    "lined up, in words": FRAME.fillna("").to_string(index=False, col_space=14)
    .replace("      strike", "strike price").replace("   multiplier", "contract size"),
    "Markdown": "|" + CLEAN.replace(",", " | ").replace("\n", "|\n|---|---|\n|", 1)
    .replace("\nS", "\n|S").replace("\nT", "\n|T"),
}  # fmt: skip


@pytest.mark.parametrize("name", SAME)
def test_untidy_files_give_the_clean_value(read, name):
    assert read(SAME[name]).value() == worth()


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *[("Société Ü", x) for x in ("cp1252", "mac_roman", "cp850")],
        *[("Škoda Plzeň", "cp1250"), ("Газпром", "cp1251"), ("トヨタ", "cp932"), ("茅台", "gbk")],
    ],
)
def test_an_encoding_is_known_by_the_assets_names(read, name, encoding):
    model = ml.GBM({name: 2000, "Total": 60}, [0.25, 0.4], 0.03)
    assert read(CLEAN.replace("Société Ü", name), encoding, model).value() == worth()


def test_a_workbook_has_its_own_dates_and_percentages(tmp_path):
    def save(*sheets):
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as workbook:
            workbook.add_worksheet("Notes").write("A1", "Prices are in euros")
            for title in sheets:
                sheet = workbook.add_worksheet(title)
                sheet.write_row("B3", [*HEADER.split(","), "IV (%)"])
                for line, (row, vol) in enumerate(zip(ROWS, (0.3, 0.2, 0.5, None), strict=True), 4):
                    sheet.write_row(f"B{line}", [*row, vol])

    path = tmp_path / "book.xlsx"
    save("Desk")
    book = ml.Portfolio(MODEL, str(path), today=datetime.date(2026, 12, 18))
    assert book.value() == worth((0.3, 0.2, 0.5))
    assert [position.row for position in book.positions] == [4, 5, 6, 7]
    save("Desk", "Hedges")
    with pytest.raises(ValueError, match="sheet='Desk'"):
        ml.Portfolio(MODEL, path, today=TODAY)
    assert ml.Portfolio(MODEL, path, today=TODAY, sheet="hedges").value() == book.value()
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="cannot be read as a workbook"):
        ml.Portfolio(MODEL, path, today=TODAY)


@pytest.mark.parametrize("convert", [pd.to_datetime, lambda x: x.astype(str), lambda x: x])
def test_a_table_may_hold_dates(convert):
    frame = pd.DataFrame(ROWS, columns=HEADER.split(","))
    frame["expiry"] = convert(frame["expiry"])
    assert ml.Portfolio(MODEL, frame, today=np.datetime64(TODAY)).value() == worth()


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("vol", (0.3, 0.2, "")), ("IV", ("30%", "20 %", "n/a")), ("Implied Vol", (30, 20, 40))],
)
def test_a_position_may_have_its_own_volatility(read, heading, cells):
    assert read(with_column(heading, *cells, "")).value() == worth((0.3, 0.2, 0.4))


ONE = "asset;kind;strike;expiry;quantity\nTotal;call;60;{};{}".format


@pytest.mark.parametrize(
    ("text", "cause", "option", "years", "quantity"),
    [
        (ONE(1, "1,200"), "1200 or 1.2.*decimal=", {"decimal": "."}, 1, 1200),
        (ONE(1, "1.200"), "1.2 or 1200.*decimal=", {"decimal": ","}, 1, 1200),
        (ONE("03/04/2027", 1), "2027-04-03 or 2027-03-04", {"dayfirst": False}, 76 / 365, 1),
        (ONE(73, 1), "'years'.*'days'", {"columns": {"expiry": "days"}}, 0.2, 1),
        (ONE(365, 1), "'days'", {"columns": {"expiry": "days"}}, 1, 1),
        (ONE(1, 2).replace("quantity", "N"), "columns=", {"columns": {"n": "quantity"}}, 1, 2),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(
    read, text, cause, option, years, quantity
):
    with pytest.raises(ValueError, match=cause):
        read(text)
    (position,) = read(text, **option).positions
    assert (position.maturity, position.quantity) == (years, quantity)


def test_the_rest_of_a_file_settles_it(read):
    assert read(ONE("0,5", "1,200")).positions[0].quantity == 1.2
    assert read(ONE("0.5", "1,200")).positions[0].quantity == 1200
    assert read(ONE("1.125", "1").replace(";", ",")).positions[0].maturity == 1.125
    priced = ONE("1", "1.200;3,50").replace("quantity", "quantity;Last price")
    assert read(priced).positions[0].quantity == 1200
    with pytest.raises(ValueError, match="decimal="):
        read(priced.replace("Last price", "Account"))
    assert read(ONE("1", "1.200,-")).positions[0].quantity == 1200
    for title, month in ("18/12/2026", 4), ("12/18/2026", 3):
        assert read(f"As of {title}\n{ONE('03/04/2027', 1)}").positions[0].expiry.month == month


@pytest.mark.parametrize("number", [45366, 20240315])
def test_a_date_written_as_a_number_is_not_taken_for_years(number):
    rows = [{"asset": 1, "kind": "put", "strike": 60, "maturity": number, "quantity": 1}]
    with pytest.raises(ValueError, match=r"for 2024-03-15.*today="):
        ml.Portfolio(MODEL, rows)
    assert ml.Portfolio(MODEL, rows, today="2024-01-02").positions[0].maturity == 73 / 365


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("-1500", "-1,500"), "line 4: this has 7 cells and the header 6"),
        (CLEAN.replace("stock,,,", "stock,,"), "line 5: this has 5 cells"),
        (CLEAN.replace("Total,stock", "Total,"), "line 5: kind is empty"),
        (CLEAN.replace(",12,10", ",12,"), "line 3: multiplier is empty"),
        (CLEAN.replace("57.25", "57¹"), "line 4: strike='57¹' is not a number"),
        (CLEAN.replace("2027-03-05", "2026-03-05"), "line 3: expiry=2026-03-05 is before today"),
        (CLEAN.replace("2027-03-05", "2027-02-30"), "line 3: expiry='2027-02-30' is no date"),
        (CLEAN.replace("2027-03-05", "Mar 2027"), "line 3: expiry='Mar 2027' is no date"),
        (CLEAN.replace("57.25", '"57,25"'), "line 4: .* write all numbers in one way"),
        (CLEAN.replace("quantity", "quantity (000s)"), "no column 'quantity'"),
        (CLEAN + "Total;put;60;2027-06-18;1;100", "line 6: "),
        ("Total,500\n" + CLEAN, "line 1: this stands above the header"),
        (with_column("note", '"a', "b", "c", "d"), "line 2: a quotation mark opens"),
        (with_column("Side", "Buy", "Buy", "Sell", "Sell"), "line 2: side='Buy' goes against"),
        (with_column("Vol", 350, 12, 4000, 0), "columns={'Vol': None}"),
        (with_column("IV", 0.3, 25, 0.4, ""), "line 3: vol='25' is out of scale"),
        (ONE("13/01/2027", 1) + "\nTotal;call;60;01/13/2027;1", "in another order"),
        (re.sub(r",1?0*0\n|,1\n", ",n/a\n", CLEAN), "lines 2, 3, 4: multiplier is empty"),
        (CLEAN.replace("kind", "Asset class").replace("call", "Equity"), "line 2: the kind"),
        (CLEAN.replace("Total,stock", "Total,Total Return Swap"), "line 5: kind='total return"),
        (with_column("note", "", "", "", "Subtotal"), "line 5: this says 'Subtotal'"),
        (ONE("06.27", 1), "expiry='06.27' is no date"),
        (ONE("27.06.29", 1), "dayfirst="),
        (ONE(1, "1.200").replace(";", ","), "decimal="),
        ("", "is empty"),
        ("1,2,3", "has no header"),
    ],
)
def test_a_fault_is_never_read_as_something_else(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_every_bad_row_is_reported_at_once_by_its_line(read):
    text = with_column("note", '"two\nlines"', "", "", "").replace("1900", "abc")
    text = "Title\n\n" + text.replace("Total,put", "Totol,cal") + "\nTotal,put,1,1,,1," * 5000
    with pytest.raises(ValueError, match="5,002 bad rows") as error:
        read(text)
    assert [line.split(";")[0].strip() for line in str(error.value).splitlines()[1:]] == [
        "line 6: strike='abc' is not a number",
        "line 7: asset='Totol' is unknown",
        "line 7: kind='cal' is unknown (did you mean 'call'?)",
        "lines 9-5008: quantity is empty",
    ]


def test_printing_shows_what_was_read_and_what_was_not(read):
    shown = str(read("Title\n" + with_column("Desk", *"abcd").replace("quantity", "Qty")))
    assert re.search(r"5 +Total +put +57.25 +2028-01-21 +1.093 +-1500 +100\n", shown)
    for note in "'Qty' as quantity", "ignored: 'Desk'", "line 1 (title)":
        assert note in shown


def two(heading, first, second):
    return f"Symbol,Type,Strike,Expiry,{heading}\nTotal,C,60,1,{first}\nTotal,P,60,1,{second}"


@pytest.mark.parametrize(
    ("cells", "units"),
    [
        (("Qty,Side", "10,S", "20,S"), [-10, -20]),
        (("Qty,Action", "10,BOT", "20,SLD"), [10, -20]),
        (("Qty,Direction", "10,1", "20,-1"), [10, -20]),
        (("Qty,Short name", "10,a", "20,b"), [10, 20]),
        (("Qty,Bid size", "10,5", "-20,7"), [10, -20]),
        (("Position,Mult", "10,100", "-20,100"), [1000, -2000]),
    ],
)
def test_a_loose_heading_is_known_by_its_cells(read, cells, units):
    assert [position.units for position in read(two(*cells)).positions] == units


@pytest.mark.parametrize(
    ("cells", "option", "units"),
    [
        (("Qty,Short?", "10,N", "20,Y"), {"Short?": None}, [10, 20]),
        (("Qty,Strategy", "10,x", "20,Short put"), {"Strategy": None}, [10, 20]),
        (("Contracts,Size", "1,50", "-2,50"), {"Size": "multiplier"}, [50, -100]),
        (("Qty,Multipler", "1,50", "-2,50"), {"Multipler": "multiplier"}, [50, -100]),
        (("Pos.,Volume", "1,30", "2,40"), {"Volume": "quantity"}, [30, 40]),
        (("Lots,Multiplier,Quantity", "1,50,50", "2,50,100"), {"Multiplier": None}, [50, 100]),
        (("Net Qty,Lot size", "75,25", "-50,25"), {"Lot size": None}, [75, -50]),
    ],
)
def test_a_file_with_a_column_that_may_change_everything_is_refused(read, cells, option, units):
    ((heading, meaning),) = option.items()
    with pytest.raises(ValueError, match=re.escape(f"columns={{{heading!r}: {meaning!r}}}")):
        read(two(*cells))
    with warnings.catch_warnings(action="error"):
        assert [p.units for p in read(two(*cells), columns=option).positions] == units


@pytest.mark.parametrize(
    "column",
    [("Vol Mid", "30%", "40%"), ("Style", "A", "E"), ("Ccy", "EUR", "USD"), ("Grootte", 100, 100)],
)
def test_an_ignored_column_that_seems_to_matter_warns(read, column):
    text = two(f"Qty,{column[0]}", f"1,{column[1]}", f"-1,{column[2]}")
    with pytest.warns(UserWarning, match=f"the column '{column[0]}'"):
        read(text)
    with warnings.catch_warnings(action="error"):
        read(text, columns={column[0]: None})


def test_merged_cells_count_and_half_converted_dates_do_not(tmp_path):
    def book(expiry):
        with xlsxwriter.Workbook(tmp_path / "b.xlsx", {"default_date_format": "d/m/yy"}) as file:
            sheet = file.add_worksheet()
            sheet.write_row("A1", ["asset", "kind", "strike", "expiry", "qty", "side"])
            sheet.write_row("A2", ["Total", "call", 60, datetime.date(2027, 3, 4), 1])
            sheet.write_row("A3", ["Total", "put", 60, expiry, 2])
            sheet.merge_range("F2:F3", "Short")
        with open(tmp_path / "b.xlsx", "rb") as file:
            return ml.Portfolio(MODEL, file, today=TODAY)

    assert [position.units for position in book("2027-06-18").positions] == [-1, -2]
    with pytest.raises(ValueError, match=r"row 2: .* swapped"):
        book("18/06/2027")


def test_a_table_written_for_the_first_release_keeps_its_meaning():
    row = {"asset": 1, "kind": "put", "strike": "60.125", "maturity": 1, "quantity": "1.200"}
    others = {"type": "call", "expiry": "June", "qty": 7, "side": "north", "symbol": "Société Ü"}
    others |= {"legs": "1,2", "action": "hold", "volatility": "high", "_kind": "call"}
    with pytest.warns(UserWarning, match="'side' is ignored"):
        book = ml.Portfolio(MODEL, [row | others])
    assert book.positions[0][1:6] == (1, -1, 60.125, 1, 1.2)
    before, book.model = book.value(), ml.GBM([1, 50], 0.4)
    assert book.value() > before
    assert ml.Portfolio(MODEL, [row | {"quantity": -1, "side": "buy"}]).positions[0].units == -1
    with pytest.warns(UserWarning, match="could mean two things"):
        (position,) = ml.Portfolio(MODEL, [row | {"maturity": 30, "vol": 12000}]).positions
    assert (position.maturity, position.vol) == (30, None)
