"""Print the lowest version that pyproject.toml allows of each dependency, and of those of the extras named."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = (requirement for extra in sys.argv[1:] for requirement in project["optional-dependencies"][extra])
for requirement in (*project["dependencies"], *extras):
    print(requirement.replace(">=", "=="))
