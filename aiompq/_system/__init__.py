"""The library's one way to the clock and to the operating system.

Other modules reach time, threads, signals, processes and randomness only through `system`, and
keep no state of a process or a thread except in a `PerProcess` or a `PerThread`. So the whole
library can be given another system, as `tests/simulation` does.

The real parts bind the standard library's own functions wherever they can, so that a call through
`system` costs no more than the look-up of two attributes.
"""

from .parts import System, system
from .state import PerProcess, PerThread

__all__ = ["PerProcess", "PerThread", "System", "system"]
