"""Gives worker processes the functions and classes of the main script, or of a notebook.

By default a child does not run the script again, which would repeat whatever else that does. Values
still name such things as `__main__.name`. When a child first misses a name, it asks its parent for
the definition, and then for the globals that this uses. Each global is sent once, and the others
refer to it by name, so it is one object in the child as it is in the parent.

`definitions.py` and `modules.py` are the parent's side, and `borrowed.py` the child's.
`pickling.py` takes definitions apart, and `rebuilding.py` puts them together again.
"""
