import io
import zipfile

import openpyxl
import pytest
import xlwt

import gmmjax as gj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = [["state", "x", "y"], ["AL", 1, 2.5], [None, 2, 3.5], ["AR", 3, 4.5], [None, 4, 5.5]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def write_and_read(book, edits=(), **options):
        """``edits`` are replacements in the XML, for what openpyxl cannot write."""
        book.save(saved := io.BytesIO())
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as target:
            for name in source.namelist():
                content = source.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
                for old, new in edits:
                    content = content.replace(old, new)
                target.writestr(name, content)
        return gj.read_data(tmp_path / "book.xlsx", **options)

    return write_and_read


def test_sheets_are_numbered_as_in_the_file_and_a_hidden_one_is_no_default(read):
    book = workbook(**{name: [[name, "x"], [1, 2], [3, 4]] for name in ("old", "second", "third")})
    book["old"].sheet_state, book.active = "hidden", 1
    with pytest.warns(UserWarning, match="Sheet 2 is 'second', counting the hidden 'old'"):
        assert "second" in read(book, sheet=2)
    with pytest.warns(UserWarning, match="Sheet 'second' was read"):
        assert "second" in read(book)
    assert "old" in read(book, sheet="old")
    for name in ("second", "third"):
        book[name].delete_rows(2, 2)
    with pytest.warns(UserWarning, match="The hidden sheet 'old' was read"):
        read(book)


def with_formulas():
    return workbook(data=[["x", "y", "twice"], *([i, i / 2, f"=2*A{i + 2}"] for i in range(3))])


@pytest.mark.parametrize("placeholder", ["<v/>", "<v>0</v>", ""])
def test_formulas_that_were_never_calculated_are_refused_where_they_are_read(read, placeholder):
    edits = [("<v/>", placeholder)]
    with pytest.raises(gj.InputError, match="Cell C2 holds a formula that was never calculated"):
        read(with_formulas(), edits)
    assert read(with_formulas(), edits, columns=["x"])["x"].tolist() == [0, 1, 2]


def test_a_name_that_was_never_calculated_is_refused(read):
    with pytest.raises(gj.InputError, match="Cell D1 holds a formula"):
        read(workbook(data=[[*ROWS[0], '="a"&"b"'], *([*row, 1] for row in ROWS[1:])]), columns=["x"])


def test_formulas_with_results_give_them(read):
    results = [(f"A{i + 2}</f><v/>", f"A{i + 2}</f><v>{2 * i}</v>") for i in range(3)]
    assert read(with_formulas(), results)["twice"].tolist() == [0, 2, 4]
    calculated = [("<v/>", "<v>0</v>"), ('fullCalcOnLoad="1"', "")]
    assert read(with_formulas(), calculated)["twice"].tolist() == [0, 0, 0]
    empty_text = [*results[1:], ('<c r="C2"', '<c r="C2" t="str"')]
    assert read(with_formulas(), empty_text)["twice"].isna().tolist() == [True, False, False]


def test_cells_merged_down_a_column_fill_its_rows(read, tmp_path):
    new, old = workbook(data=ROWS), xlwt.Workbook()
    sheet = old.add_sheet("data", cell_overwrite_ok=True)
    for number, row in enumerate(ROWS):
        for place, cell in enumerate(row):
            sheet.write(number, place, cell)
    for top in (2, 4):
        new["data"].merge_cells(f"A{top}:A{top + 1}")
        sheet.merge(top - 1, top, 0, 0)
    old.save(tmp_path / "book.xls")
    for frame_of in (lambda: read(new), lambda: gj.read_data(tmp_path / "book.xls")):
        with pytest.warns(UserWarning, match="merged down a column, such as A2:A3"):
            assert frame_of()["state"].tolist() == ["AL", "AL", "AR", "AR"]
    assert list(read(new, columns=["x"])) == ["x"]


def test_cells_merged_across_are_told_of_unless_they_are_a_title(read):
    book = workbook(data=[["Wages"], *ROWS])
    book["data"].merge_cells("A1:C1")
    assert len(read(book)) == 4
    book["data"].merge_cells("B4:C4")
    with pytest.warns(UserWarning, match="merged across columns, such as B4:C4"):
        assert read(book)["y"].isna().tolist() == [False, True, False, False]


def test_codes_typed_partly_as_numbers(read):
    rows = [["x", "y", "section", "county"], [1, 1, 1.1, 1001], [2, 2, "1.10", "01001"], [3, 3, "A.1", 1003]]
    with pytest.warns(UserWarning, match="'1001' and '01001' were read as the same number"):
        assert read(workbook(data=rows))["section"].tolist() == ["1.1", "1.10", "A.1"]
    assert read(workbook(data=rows[:3]), columns=["section"])["section"].tolist() == ["1.1", "1.10"]
