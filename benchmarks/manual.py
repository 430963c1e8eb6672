"""The manual's own policies, so that a figure is about what people copy."""

import re
from pathlib import Path

from benchmarks.release import OURS


def write_manuals_policies(folder: Path) -> Path:
    manual = (OURS / "docs/own-policies.md").read_text()
    source = folder / "mine.py"
    source.write_text("\n".join(re.findall(r"```python\n(.*?)```", manual, re.S)))
    return source
