"""A file is replaced completely, or not at all."""

import pytest
from helpers import contents

from gym_devilstick.utils.files import atomic_write, write_files


def test_no_file_of_a_set_is_replaced_if_one_cannot_be_written(tmp_path):
    (tmp_path / "a").write_text("old")
    (tmp_path / "c").write_text("old")
    (tmp_path / "b").mkdir()
    before = contents(tmp_path)
    with pytest.raises(OSError, match="Cannot write"):
        write_files(tmp_path, {"a": b"new", "b": b"new", "c": b"new"})
    assert contents(tmp_path) == before


def test_two_writers_of_one_file_each_write_it_whole(tmp_path):
    with atomic_write(tmp_path / "a") as first:
        first.write_text("the first")
        with atomic_write(tmp_path / "a") as second:
            second.write_text("the second")
        assert (tmp_path / "a").read_text() == "the second"
    assert contents(tmp_path) == {tmp_path / "a": b"the first"}
