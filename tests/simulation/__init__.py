"""The whole library in one process, on a virtual clock, with every interleaving from a seed.

`world` is what is fake: the network, the clock and the operating system. `programs` draws a user's
program and the faults that befall it, and runs it. `checks` holds what the library did against
what really happened. docs/simulation.md explains how to use it and how to extend it.
"""
