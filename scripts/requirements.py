"""Print what pyproject.toml requires: to `build`, to `run`, or for one of its extras.

pip would compile the kernels again whenever it was asked for an extra of the project itself.
"""

import sys
import tomllib
from pathlib import Path

stated = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
groups = {
    "build": stated["build-system"]["requires"],
    "run": stated["project"]["dependencies"],
    **stated["project"]["optional-dependencies"],
}
print("\n".join(each for name in sys.argv[1:] for each in groups[name]))
