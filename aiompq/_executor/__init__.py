"""A `concurrent.futures.Executor`, on a boss that runs in a thread of its own."""
