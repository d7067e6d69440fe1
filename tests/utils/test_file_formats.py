"""The JSON in our files."""

import numpy as np

from gym_devilstick.utils.file_formats import Format


def test_numpy_values_are_written_as_plain_json():
    content = {"numbers": [np.int64(9), np.float32(0.5), np.longdouble(2), np.True_], "array": np.arange(2)}
    text = Format("test").text(content)
    assert text == Format("test").text({"numbers": [9, 0.5, 2.0, True], "array": [0, 1]})
