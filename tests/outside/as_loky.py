"""A pytest plugin that puts the aiompq backend in the place of joblib's default one."""

import re

import joblib

import aiompq.joblib  # noqa: F401

from .exclusions import skip_the_excluded

_OTHER_BACKENDS = "threading|multiprocessing|sequential|back_compat"
EXCLUSIONS = {
    "it expects loky's own words": ["test_parallel_pickling"],
    "it expects the warning with which loky refuses to be nested": [
        "test_nested_parallel_warnings[*loky*True]",
    ],
    "it expects loky's trait that a second call breaks the first one's pool": [
        "test_multiple_generator_call_separated_gc[*loky-True]",
    ],
    "it looks for loky's named temporary files": [
        "test_memmapping_leaks[loky]",
        "test_parallel_config_no_backend",
    ],
    "it looks into loky's own pool": ["test_loky_reuse_workers*"],
}


class LokyBackend(joblib.parallel.BACKENDS.pop("aiompq")):
    # The suite expects joblib's default backend to be serial unless it is given a number.
    default_n_jobs = 1


joblib.register_parallel_backend("loky", LokyBackend)


def is_for_another_backend(item):
    parameters = item.name.partition("[")[2]
    return "loky" not in parameters and re.search(_OTHER_BACKENDS, parameters, re.IGNORECASE)


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not is_for_another_backend(item)]
    for item in items:
        item.module.LokyBackend = LokyBackend
    skip_the_excluded(items, EXCLUSIONS)
