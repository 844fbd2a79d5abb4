"""A worker: a synchronous actor, and its helper thread.

`core/` holds jobs, runs them and accounts for them, and imports no feature. `actor.py` wires it to
the features, which are the other modules here. `api.py` is what jobs call.
"""
