"""A communicator that notes what a job does with it. Importing this module initialises MPI.

MPI cannot be asked whether a collective has left a message behind. The notes of all the ranks
together can show that they have ended in step, which `_boss/wide.py` needs to know.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any
from zlib import crc32

from mpi4py import MPI

from .base import Traffic

_SENDS = {"send", "bsend", "ssend", "rsend", "isend", "ibsend", "issend", "irsend"}
_RECEIVES = {"recv", "irecv"}
# No rank returns from one of these before all have called it.
_MEETINGS = {"barrier", "allreduce", "allgather", "allgatherv", "alltoall"}
# Every rank has to make the same series of these calls, or a message may be left.
_COLLECTIVE_STEMS = (
    *("barrier", "bcast", "gather", "scatter", "allgather", "alltoall", "reduce", "allreduce"),
    *("scan", "exscan", "sendrecv", "dup", "clone", "split", "create_cart", "create_graph"),
    "create_dist_graph",
)
# These involve no other rank.
_LOCAL_STEMS = "get_", "set_", "is_", "compare", "probe", "iprobe", "free"


class CountingComm(MPI.Intracomm):
    _collectives = 0  # It is a checksum of their names, in order.
    _unreceived = 0
    _has_just_met = False
    # Something has been done with it that these notes do not cover.
    _is_in_doubt = False

    @property
    def handle(self) -> int:  # type: ignore[override]
        self._is_in_doubt = True
        return super().handle


def traffic_of(comm: CountingComm) -> Traffic | None:
    if comm._is_in_doubt:
        return None
    return Traffic(comm._collectives, comm._unreceived, comm._has_just_met)


def noting(comm: CountingComm, name: str, call: Callable[[], Any]) -> Any:
    """A call that is not known here, such as `py2f`, is doubtful. So is one that raises."""
    was_in_doubt = comm._is_in_doubt
    comm._is_in_doubt = True
    result = call()
    comm._has_just_met = name in _MEETINGS
    if name in _SENDS or name in _RECEIVES:
        comm._unreceived += 1 if name in _SENDS else -1
    elif name.removeprefix("i").startswith(_COLLECTIVE_STEMS) and not name.endswith("_init"):
        comm._collectives = crc32(name.encode(), comm._collectives)
    else:
        return result
    comm._is_in_doubt = was_in_doubt
    return result


def _wrap(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    has_a_peer = name in _SENDS or name in _RECEIVES

    @functools.wraps(method)
    def wrapper(comm: CountingComm, *args: Any, **kwargs: Any) -> Any:
        call = functools.partial(method, comm, *args, **kwargs)
        if has_a_peer and _peer(args, kwargs) == MPI.PROC_NULL:
            return call()
        result = noting(comm, name, call)
        # What the job does with a communicator of its own making is no concern of ours.
        return MPI.Intracomm(result) if type(result) is CountingComm else result

    return wrapper


def _peer(args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
    return args[1] if len(args) > 1 else kwargs.get("dest", kwargs.get("source"))


def _wrap_methods() -> None:
    for name, member in {**vars(MPI.Comm), **vars(MPI.Intracomm)}.items():
        is_method = callable(member) and not isinstance(member, classmethod | staticmethod)
        if is_method and not name.lower().startswith(("_", *_LOCAL_STEMS)):
            setattr(CountingComm, name, _wrap(name.lower(), member))


_wrap_methods()
