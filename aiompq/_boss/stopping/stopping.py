"""Journals of earlier releases name this error by this module."""

from ..._errors import Stopped

__all__ = ["Stopped"]
