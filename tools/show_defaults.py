"""For the API reference: show a default such as `options.DEGREE.default` as its value."""

import re

import griffe

from jaxspline._inputs import options


class ShowDefaults(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            if found := re.fullmatch(r"(?:options\.)?([A-Z_]+)\.default", str(parameter.default)):
                parameter.default = repr(getattr(options, found[1]).default)
