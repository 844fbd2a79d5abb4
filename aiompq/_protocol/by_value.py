"""Pickles what cannot be found by its name, such as a lambda. Most workers never import this."""

from __future__ import annotations

from types import CodeType
from typing import Any

import cloudpickle


class CodePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle may drop the name of a function's file, which tracebacks and digests need."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is CodeType:
            make, fields = self.dispatch_table[CodeType](value)
            return make, tuple(value.co_filename if f == "<dynamic-code>" else f for f in fields)
        return super().reducer_override(value)
