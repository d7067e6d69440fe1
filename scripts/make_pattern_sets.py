"""Make Freestyle's three sets of patterns in a folder: python scripts/make_pattern_sets.py FOLDER

This records how the sets in gym_devilstick/mdp/pattern_sets were made. Those never change, since scores depend on them.
"""

import json
import sys
from pathlib import Path

from gym_devilstick import model

SETS = {
    "train": {"count": 1000, "seed": 1, "hits": (2, 3, 4)},
    "test": {"count": 100, "seed": 2, "hits": (2, 3, 4)},
    "long": {"count": 50, "seed": 3, "hits": (5, 6)},
}

if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, arguments in SETS.items():
        lines = map(json.dumps, model.random_patterns(model.Parameters(), **arguments))
        (folder / f"{name}.json").write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8")
