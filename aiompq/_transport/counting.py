"""A communicator that counts what a job does with it. Importing this module initialises MPI.

MPI cannot be asked whether a collective has left a message behind. The counts of all the ranks
together can show that none has, so that the communicator of a failed job may be freed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from .base import Traffic

_SENDS = {"send", "bsend", "ssend", "rsend", "isend", "ibsend", "issend", "irsend"}
_RECEIVES = {"recv", "irecv"}
# Every rank has to make as many of these calls as the others, or a message may be left.
_COLLECTIVE_STEMS = (
    *("barrier", "bcast", "gather", "scatter", "allgather", "alltoall", "reduce", "allreduce"),
    *("scan", "exscan", "sendrecv", "dup", "clone", "split", "create_cart", "create_graph"),
    "create_dist_graph",
)
# These involve no other rank.
_LOCAL_STEMS = "get_", "set_", "is_", "compare", "probe", "iprobe", "free"


class CountingComm(MPI.Intracomm):
    _collectives = 0
    _unreceived = 0
    # Something has been done with it that the counts do not cover.
    _is_in_doubt = False

    @property
    def handle(self) -> int:  # type: ignore[override]
        self._is_in_doubt = True
        return super().handle


def traffic_of(comm: CountingComm) -> Traffic | None:
    return None if comm._is_in_doubt else Traffic(comm._collectives, comm._unreceived)


def counted(
    comm: CountingComm, call: Callable[[], Any], collectives: int = 1, unreceived: int = 0
) -> Any:
    """A call that has raised may have been left half done."""
    try:
        result = call()
    except BaseException:
        comm._is_in_doubt = True
        raise
    comm._collectives += collectives
    comm._unreceived += unreceived
    return result


def _counting(method: Callable[..., Any], collectives: int, unreceived: int) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(comm: CountingComm, *args: Any, **kwargs: Any) -> Any:
        bound = functools.partial(method, comm, *args, **kwargs)
        peer = args[1] if len(args) > 1 else kwargs.get("dest", kwargs.get("source"))
        has_no_peer = unreceived != 0 and peer == MPI.PROC_NULL
        return counted(comm, bound, collectives, 0 if has_no_peer else unreceived)

    return call


def _doubting(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(comm: CountingComm, *args: Any, **kwargs: Any) -> Any:
        comm._is_in_doubt = True
        return method(comm, *args, **kwargs)

    return call


def _wrap(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    """Any method that is not known here counts as doubtful, such as `py2f` or a later MPI's."""
    if name in _SENDS:
        return _counting(method, collectives=0, unreceived=1)
    if name in _RECEIVES:
        return _counting(method, collectives=0, unreceived=-1)
    is_persistent = name.endswith("_init")
    if name.removeprefix("i").startswith(_COLLECTIVE_STEMS) and not is_persistent:
        return _counting(method, collectives=1, unreceived=0)
    return _doubting(method)


def _wrap_methods() -> None:
    for name, member in {**vars(MPI.Comm), **vars(MPI.Intracomm)}.items():
        is_method = callable(member) and not isinstance(member, classmethod | staticmethod)
        if is_method and not name.lower().startswith(("_", *_LOCAL_STEMS)):
            setattr(CountingComm, name, _wrap(name.lower(), member))


_wrap_methods()
