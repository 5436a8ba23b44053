import csv
import errno

import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.data.writing import replacing, write_frame, write_text


def write_half(path, failure):
    with replacing(path) as temporary:
        temporary.write_text("half")
        raise failure


@pytest.mark.parametrize(
    ("failure", "seen", "message"),
    [
        (OSError(errno.ENOSPC, "No space"), gj.StorageError, "disk is full.*earlier file is unchanged"),
        (KeyboardInterrupt("stop"), KeyboardInterrupt, "stop"),
    ],
)
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, failure, seen, message):
    path = tmp_path / "table.txt"
    path.write_text("earlier")
    with pytest.raises(seen, match=message):
        write_half(path, failure)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(gj.StorageError, match=r"absent.*does not exist"):
        write_text("", tmp_path / "absent" / "table.txt")
    with pytest.raises(gj.StorageError, match="it is a folder"):
        write_text("", tmp_path)


def test_links_and_permissions_are_kept(tmp_path):
    path, link = tmp_path / "table.txt", tmp_path / "link.txt"
    path.touch(mode=0o600)
    link.symlink_to(path)
    write_text("new", link)
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame(
        {
            "=name": ["@x", "-1.5", "\t+1+1"],
            "kind": pd.Categorical(["-a", "b", "b"]),
            "mixed": pd.Series([-3, ("=a", "b"), -0.5], dtype=object).to_numpy(),
            "value": [-0.1 - 0.2, 1.0, None],
        },
        index=pd.Index(["+i", "j", "k"], name="@row"),
    )
    write_frame(frame, tmp_path / "out.csv", index=True)
    assert list(csv.reader((tmp_path / "out.csv").read_text().splitlines())) == [
        ["'@row", "'=name", "kind", "mixed", "value"],
        ["'+i", "'@x", "'-a", "-3", "-0.30000000000000004"],
        ["j", "-1.5", "b", "'=a, b", "1.0"],
        ["k", "' +1+1", "b", "-0.5", ""],
    ]
    assert frame.index.name == "@row"


@pytest.mark.parametrize("name", ["a;=2+2", 'a;"=2+2"', "a; @b;-c", ";+1", "a;", "\uff1d1"])
def test_no_cell_is_a_formula_where_semicolons_separate(tmp_path, name):
    write_frame(pd.DataFrame({name: [name], "b": [name]}, index=[name]), tmp_path / "out.csv", index=True)
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    for delimiter in ",;":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert [cell for cell in cells if cell.lstrip('" ').startswith(tuple("=+-@\uff1d"))] == []
    assert [cell.replace("'", "") for cell in next(csv.reader(lines[1:]))] == [name] * 3
