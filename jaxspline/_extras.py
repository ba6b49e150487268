"""Optional packages, imported when they are first needed."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which the extra jaxspline[{extra}] installs: "
            f"run `pip install '.[{extra}]'` in a checkout of jaxspline"
        ) from error
