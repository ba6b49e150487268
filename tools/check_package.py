"""Install the wheel, the sdist and the git checkout, each with no extras, and run the first fit.

Each goes into a clean environment outside the checkout. The git install takes the last commit.
"""

import os
import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    first_fit = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "build", "-q", "--outdir", folder, ROOT], check=True)
        (wheel,), (sdist,) = Path(folder).glob("*.whl"), Path(folder).glob("*.tar.gz")
        if "jaxspline/py.typed" not in zipfile.ZipFile(wheel).namelist():
            raise SystemExit("the wheel lacks py.typed")
        for name, source in {"wheel": wheel, "sdist": sdist, "git": f"git+{ROOT.as_uri()}"}.items():
            with tempfile.TemporaryDirectory() as environment:
                venv.create(environment, with_pip=True)
                python = Path(environment, "bin", "python")
                subprocess.run([python, "-m", "pip", "install", "-q", source], check=True)
                variables = os.environ | {"JAXSPLINE_CACHE": str(Path(environment, "programs"))}
                command = [python, "-I", "-c", first_fit]
                subprocess.run(command, check=True, cwd=environment, env=variables)
            print(f"{name}: installed, and ran the README's first fit")


if __name__ == "__main__":
    main()
