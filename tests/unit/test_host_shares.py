"""A rank and its child take turns at shared values."""

from aiompq._processes.host_shares import HostShares, Party
from aiompq._protocol import messages as m

KEY = m.ShareKey(b"digest", 1)
WISH = m.ShareWanted(KEY, False)
DEATH = m.ProcessDied("was killed", had_started=True, by_signal=True, was_planned=False)


def test_a_value_that_was_on_its_way_to_a_dead_child_holds_up_nobody():
    shares = HostShares(lambda message: None)
    shares.filter_outgoing(Party.CHILD, [DEATH])
    shares.note_incoming(m.ShareComing(KEY))
    assert shares.filter_outgoing(Party.RANK, [WISH]) == [WISH]


def test_a_rank_waits_for_the_exchange_of_a_new_child():
    sent = []
    shares = HostShares(sent.append)
    shares.filter_outgoing(Party.CHILD, [DEATH])
    shares.note_incoming(m.StartProcess([], imports_script=False, must_be_new=True, grace=5))
    shares.note_incoming(m.ShareComing(KEY))
    assert shares.filter_outgoing(Party.RANK, [WISH]) == []
    shares.note_incoming(m.ShareGo(KEY, None))
    assert sent == [WISH]
