"""Worker processes: the same actor and the same protocol, over a pipe to a child.

With no launcher the boss talks to its children through a `Hub`. Under a launcher each worker rank
is the `Host` of one child, and passes its frames on.
"""
