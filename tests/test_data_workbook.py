"""Excel workbooks on one rank."""

import sys
from datetime import date, datetime

import openpyxl
import pytest

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.roles import TWO_CLASSES
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError

pytestmark = pytest.mark.usefixtures("flag_spelling")

TABLE = [
    [None, "Sales, 2024"],
    [],
    [None, "size", "town", "day", "sold"],
    [None, 1.234, 'New\n"York", NY', date(1970, 1, 2), True],
    [None, 1e-7, "Zürich", datetime(1970, 1, 3, 0, 1), False],
]
ROWS = [[1.234, 1, 0, 86400], [1e-7, 0, 1, 172860]]


@pytest.fixture
def write(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "old" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return str(tmp_path / "book.xlsx")

    return write


def read(path, **options):
    return load(DataSpec(path, label="sold", **options), Collectives(), TWO_CLASSES)


def test_the_first_visible_sheet_with_the_target_is_read(write):
    other = [["x", "sold"], [5, 0], [7, 1]]
    path = write(notes=[["Read me"]], old=other, sales=TABLE, more=other)
    shard = read(path)
    assert shard.schema.names == ("size", 'town=New "York", NY', "town=Zürich", "day")
    assert (shard.features.toarray().tolist(), shard.targets.tolist()) == (ROWS, [1, -1])
    assert any("read the sheet 'sales'; --sheet chooses another" in note for note in shard.notes)
    assert read(path, sheet="OLD").features.tolist() == [[5], [7]]
    with pytest.raises(InputError, match=r"no sheet 'sale'; the sheets are .*'sales'"):
        read(path, sheet="sale")


def test_a_csv_file_can_be_its_test_file(write, tmp_path):
    spec = DataSpec(write(sales=TABLE), label="sold", sheet="sales")
    (tmp_path / "test.csv").write_text("sold,day,town,size\nTRUE,1970-01-02,Zürich,2\n")
    test = load_like(
        str(tmp_path / "test.csv"),
        spec,
        load(spec, Collectives(), TWO_CLASSES).schema,
        Collectives(),
        TWO_CLASSES,
    )
    assert (test.features.toarray().tolist(), test.targets.tolist()) == ([[2, 0, 1, 86400]], [1])


def test_a_fault_has_the_number_of_its_row(write):
    with pytest.raises(InputError, match="line 6: column 'size' is empty"):
        read(write(sales=[*TABLE, [None, "#DIV/0!", "Bern", date(2000, 1, 1), True]]))


def test_without_the_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"needs python_calamine .*dpdm-mpi\[excel\]"):
        read(write(sales=TABLE))
