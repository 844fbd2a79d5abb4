from unittest import mock

from aiompq._protocol import messages as m
from aiompq._protocol.payload import Bulk, KeptKey
from aiompq._worker.kept import KeptArguments


def test_arguments_that_overtake_the_bosses_open_are_kept():
    """MPI keeps the order of one sender's messages only, and the boss waits for `Keeping`."""
    link = mock.MagicMock()
    kept = KeptArguments(link)
    handlers = kept.handlers()
    key = KeptKey(1, 7)
    payload = Bulk((b"arguments",))

    handlers[m.Passed](m.Passed(key, payload))
    link.send.assert_not_called()
    kept.opened(None)
    link.send.assert_called_once_with(m.BOSS, [m.Keeping(key)])

    handlers[m.Pass](m.Pass(key, 3))
    link.send.assert_called_with(3, [m.Passed(key, payload)])
