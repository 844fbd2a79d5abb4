"""Remembers what a queue or some calls have finished, for a resume. See docs/recovery.md.

`of_queues` and `of_calls` are what the boss talks to, and `open_journal` has their common parts.
They ask `matching` whether a job that the program gives is an old one.

On the way to the disk, a `recording` notes what becomes of a group's jobs, and the `witness` what
the program sees. The `recorder` gathers those `records`, for the `writer` and its `file`.

On the way back, `past` is an index of the records, and its `script` has the order of showing. The
`replay` chooses the next step, and the `player` carries it out on a group's `stage`. `open_asks`
and `old_replies` deal with the old asks of jobs that run again, and `reply_check` with those of
jobs that do not.

`reader` is `read_journal`.
"""
