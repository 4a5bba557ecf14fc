"""Print the lowest versions that pyproject.toml allows a user, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
groups = project["optional-dependencies"].items()
extras = [line for name, lines in groups if name not in ("dev", "docs") for line in lines]
for requirement in project["dependencies"] + extras:
    name, version = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
