"""A file is replaced completely, or not at all."""

from helpers import contents

from gym_devilstick.utils.files import atomic_write


def test_two_writers_of_one_file_each_write_it_whole(tmp_path):
    with atomic_write(tmp_path / "a") as first:
        first.write_text("the first")
        with atomic_write(tmp_path / "a") as second:
            second.write_text("the second")
        assert (tmp_path / "a").read_text() == "the second"
    assert contents(tmp_path) == {tmp_path / "a": b"the first"}
