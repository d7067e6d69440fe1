"""A file is replaced completely, or not at all."""

import errno
from pathlib import Path

import pytest
from helpers import contents

from gym_devilstick.utils.files import name_file_in_errors, write_bytes, write_files


@pytest.mark.parametrize("obstacle", ["b", ".partial-b"])
def test_no_file_of_a_set_is_replaced_if_one_cannot_be_written(tmp_path, obstacle):
    (tmp_path / "a").write_text("old")
    (tmp_path / "c").write_text("old")
    (tmp_path / obstacle).mkdir()
    before = contents(tmp_path)
    with pytest.raises(OSError, match=obstacle):
        write_files(tmp_path, {"a": b"new", "b": b"new", "c": b"new"})
    assert contents(tmp_path) == before


def test_a_file_that_windows_locks_for_a_moment_is_replaced(tmp_path, monkeypatch):
    replace = Path.replace
    refusals = [PermissionError(errno.EACCES, "in use")] * 2

    def replace_if_unlocked(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_if_unlocked)
    write_bytes(tmp_path / "a", b"new")
    assert (tmp_path / "a").read_bytes() == b"new"


def test_a_librarys_long_message_for_a_full_disk_becomes_the_cause_and_the_file():
    with pytest.raises(OSError, match=r"^\[Errno \d+\] No space left on device: 'a'$"), name_file_in_errors(Path("a")):
        raise OSError(errno.ENOSPC, "Unable to synchronously open file (file descriptor = 3, buf = 0x55d6)")
