"""Draw the picture of the README's first fit."""

import re
from pathlib import Path

import jaxspline as js

ROOT = Path(__file__).resolve().parent.parent

if __name__ == "__main__":
    names: dict = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0], names)
    figure = js.plot.fit(names["spline"]).figure
    figure.set_size_inches(7, 2.4)
    figure.savefig(ROOT / "docs/images/first-fit.png", dpi=90, bbox_inches="tight")
