from unittest import mock

import pytest

from aiompq._protocol import messages as m
from aiompq._protocol.payload import Bulk
from aiompq._shared import new_key
from aiompq._worker.shares import ShareCopies


@pytest.mark.parametrize("is_copy_first", [True, False])
def test_a_late_copy_of_a_released_value_is_not_kept(is_copy_first):
    """A withdrawn job asks for the value, while another worker's copy is still on its way."""

    def receive(*messages):
        for message in messages:
            copies.handlers()[type(message)](message)

    key = new_key(bytes(16))
    news = [m.ShareData(key, Bulk((b"value",)), publish=False), m.ShareGo(key, same_as=key)]
    runner = mock.MagicMock()
    runner.link.wait_until = lambda has_come: receive(*(news if is_copy_first else news[::-1]))
    copies = ShareCopies(runner)
    copies.opened(None)
    receive(m.ShareDrop(key))
    assert copies.payload_of(key) is None
