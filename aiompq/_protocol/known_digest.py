"""What a worker has to know of digests even if it never computes one."""

DIGEST_BYTES = 16


class KnowsItsDigest:
    """Base of handles that stand for a value which they do not carry."""

    __slots__ = ()

    def _digest(self) -> bytes:
        raise NotImplementedError
