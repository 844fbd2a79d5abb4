"""Skips the tests of an outside suite that cannot apply, each with its reason."""

from fnmatch import fnmatchcase

import pytest


def skip_the_excluded(items, exclusions):
    """`exclusions` has a list of patterns for each reason."""
    for item in items:
        name = item.nodeid.partition("::")[2]
        for reason, patterns in exclusions.items():
            if any(fnmatchcase(name, pattern.replace("[", "[[]")) for pattern in patterns):
                item.add_marker(pytest.mark.skip(reason=reason))
