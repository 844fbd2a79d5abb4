"""A worker: a synchronous actor that runs jobs and reports to the boss."""
