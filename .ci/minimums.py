"""Print each dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
for requirement in tomllib.loads(text)["project"]["dependencies"]:
    if not (lowest := re.match(r"([\w-]+)>=([\d.]+)", requirement)):
        raise SystemExit(f"give {requirement} a minimum, as NAME>=VERSION")
    print(f"{lowest[1]}=={lowest[2]}")
