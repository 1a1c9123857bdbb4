"""The example models, copied out for a user to edit."""

from __future__ import annotations

import re
from pathlib import Path

from mdp_lp.files.model_file import load
from mdp_lp.files.model_text import write_workbook
from mdp_lp.files.output import refuse_overwriting, require_suffix
from mdp_lp.files.shipped import example_path
from mdp_lp.files.staging import staged


def copy_example(name: str, target: Path, force: bool) -> list[Path]:
    """Write the example as `target`, with the files that it names beside it. Return them all."""
    source = example_path(name)
    require_suffix(target, ".toml", ".xlsx")
    if target.suffix.lower() == ".xlsx":
        refuse_overwriting(target, force=force)
        write_workbook(target, load(source))
        return [target]
    text = source.read_text(encoding="utf-8")
    files = {}
    for named in dict.fromkeys(re.findall(r'(?m)^\w+ = "([\w-]+\.(?:csv|toml))"', text)):
        # Each copy gets files of its own, so that editing one model never changes another.
        stem = target.stem if named.endswith(".csv") else f"{target.stem}-{Path(named).stem}"
        copy = re.sub(r'["\\\x00-\x1f]', "_", stem) + Path(named).suffix
        files[copy] = (source.parent / named).read_text(encoding="utf-8")
        text = text.replace(f'"{named}"', f'"{copy}"')
    files = {target.name: text} | files
    paths = [target.with_name(copy) for copy in files]
    refuse_overwriting(*paths, force=force)
    with staged(target.parent) as scratch:
        for copy, content in files.items():
            (scratch / copy).write_text(content, encoding="utf-8")
    return paths
