"""Journals of earlier releases name this error by this module."""

from .._errors import Diverged

__all__ = ["Diverged"]
