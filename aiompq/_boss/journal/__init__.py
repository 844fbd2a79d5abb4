"""Remembers what one queue has finished, so that it can be resumed. See docs/recovery.md.

`journal` is what a queue talks to. It asks `matching` whether a job that the program gives is an
old one, has `replay` deliver what that job did, and has `recorder` note whatever is new. `past` is
an index of the `records`, which `writer` appends to the `file`. `reader` is `read_journal`.
"""
