"""Files whose other columns, or whose kind of workbook, show that a plain reading is wrong."""

import zipfile
from datetime import date

import pytest
import xlsxwriter

import mlpaper as ml

HEAD = "asset,kind,strike,expiry,quantity"
PUT, CALL = "ACME,put,95,2027-03-19", "BOLT,call,55,2027-06-18"


def read(path, **options):
    model = ml.GBM({"ACME": 100, "BOLT": 50}, [0.3, 0.45], 0.03)
    return ml.Portfolio(model, path, today="2026-12-18", **options)


def written(tmp_path, more, *rows):
    (path := tmp_path / "book.csv").write_text("\n".join([f"{HEAD},{more}", *rows]))
    return path


@pytest.mark.parametrize(
    ("more", "rows", "column", "cause"),
    [
        ("Kurs,Wert", [f"{PUT},-8,3.15,-2520", f"{CALL},5,4.6,2300"], "Wert", "100 times"),
        ("Kurs,Wert", [f"{PUT},-8,3.15,-252", f"{CALL},5,4.6,230"], "Wert", "10 times"),
        ("Code", [f"{PUT},-8,ACME270319P00095000"], "Code", "100 shares"),
        ("Ebene", [f"{PUT},-8,A", f"{PUT},-5,B", f"{PUT},-3,B", f"{CALL},5,A"], "Ebene", "twice"),
        ("Bought", [f"{PUT},8,", f"{PUT},5,May", f"{PUT},3,June"], "Bought", "twice"),
        ("State", [f"{PUT},-8,Open", f"{CALL},5,Expired"], "State", "line 3 as closed"),
        ("State", [f"{PUT},-8,Open", f"{CALL},5,Unwound"], "State", "line 3 as closed"),
        ("Close Date", [f"{PUT},-8,2026-12-01", f"{CALL},5,"], "Close Date", "line 2 as closed"),
        ("Mark,Value", [f"{PUT},-8,N/A,", f"{CALL},5,4.6,2300"], "Value", "100 times"),
        ("Level", [f"{PUT},8,Summary", f"{PUT},8,Lot"] * 2, "Level", "twice"),
        ("exit_date", [f"{PUT},-8,2026-12-01", f"{CALL},5,"], "exit_date", "line 2 as closed"),
        ("isOpen", [f"{PUT},-8,true", f"{CALL},5,false"], "isOpen", "line 3 as closed"),
    ],
)
def test_a_file_that_contradicts_its_reading_is_refused(more, rows, column, cause, tmp_path):
    path = written(tmp_path, more, *rows)
    with pytest.raises(ValueError, match=f"{column}.*{cause}"):
        read(path)
    assert len(read(path, columns={column: None}).positions) == len(rows)


@pytest.mark.parametrize(
    ("more", "rows"),
    [
        ("Mark,Value", [f"{PUT},-800,3.15,-2520", f"{CALL},500,4.6,2300"]),
        ("Desk", [f"{PUT},5,north", f"{PUT},5,south", f"{CALL},5,north", f"{CALL},2,south"]),
        ("Id", [f"{PUT},5,1", f"{PUT},5,2", f"{CALL},5,3"]),
        ("Id", [f"{PUT},5,1", f"{PUT},5,2", f"{PUT},10,3"]),
        ("Desk", [f"{PUT},5,north", f"{PUT},5,south", f"{CALL},2,north", f"{CALL},2,south"]),
        ("Market,Exit Target,Qty Closed", [f"{PUT},8,closed,15,0.0", f"{CALL},5,closed,,0.0"]),
        ("Id", [f"{PUT},10,1", f"{PUT},5,2", f"{PUT},5,3", f"{CALL},5,4"]),
        ("Status,Open Interest,Close", [f"{PUT},-8,open,0,3.1", f"{CALL},5,open,120,"]),
    ],
)
def test_one_that_does_not_is_read(more, rows, tmp_path):
    assert len(read(written(tmp_path, more, *rows)).positions) == len(rows)


def workbook(path, expiry=None, **options):
    book = xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd", **options})
    sheet = book.add_worksheet("book")
    sheet.write_row(0, 0, HEAD.split(","))
    sheet.write_row(1, 0, ["ACME", "put", 95, expiry or date(2032, 3, 19), -8])
    return book, sheet


def test_a_row_of_errors_is_refused_by_its_line(tmp_path):
    book, sheet = workbook(path := tmp_path / "book.xlsx")
    for column in range(5):
        sheet.write_formula(2, column, "=#REF!", None, "#REF!")
    book.close()
    with pytest.raises(ValueError, match=r"row 3: .*#REF!"):
        read(path)


def test_the_1904_date_system(tmp_path):
    workbook(path := tmp_path / "book.xlsx", date_1904=True)[0].close()
    assert read(path).positions[0].expiry == date(2032, 3, 19)
    workbook(path, 46830, date_1904=True)[0].close()
    with pytest.raises(ValueError, match="from 1904"):
        read(path)


def test_a_stray_far_cell_is_named(tmp_path):
    book, _ = workbook(path := tmp_path / "book.xlsx")
    notes = book.add_worksheet("notes")
    notes.write("A1", "x"), notes.write("XFD1048576", "y")
    book.close()
    with pytest.warns(UserWarning, match=r"'notes' cannot be read.*stray cell"):
        assert len(read(path).positions) == 1
    with pytest.raises(ValueError, match="stray cell"):
        read(path, sheet="notes")


def test_merged_and_error_cells_in_ods(tmp_path):
    def cell(text, more=""):
        return (
            f'<table:table-cell office:value-type="string"{more}><text:p>{text}</text:p>'
            "</table:table-cell>"
        )

    def saved(last):
        rows = [
            [*map(cell, [*HEAD.split(","), "iv"])],
            [*map(cell, [*PUT.split(","), -8]), cell(0.5, ' table:number-rows-spanned="2"')],
            [*map(cell, [*CALL.split(","), 5]), "<table:covered-table-cell/>"],
            last,
        ]
        spaces = "".join(
            f' xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
            for name in ("office", "table", "text", "calcext")
        )
        body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
        with zipfile.ZipFile(path := tmp_path / "book.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr(
                "content.xml",
                f"<office:document-content{spaces}><office:body><office:spreadsheet>"
                f'<table:table table:name="book">{body}</table:table>'
                "</office:spreadsheet></office:body></office:document-content>",
            )
        return path

    assert [p.vol for p in read(saved([])).positions] == [0.5, 0.5]
    error = cell("#REF!", ' office:string-value="" calcext:value-type="error"')
    with pytest.raises(ValueError, match=r"row 4: .*#REF!"):
        read(saved([error] * 5))
