import math
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from aiompq._protocol.messages import SegmentAddress
from aiompq._scheduler.relay import Attach, Copy, Relay


def address(rank):
    return SegmentAddress(rank, 0, 0, ())


def test_the_boss_sends_a_logarithmic_number_of_copies():
    hosts = {rank: f"host {rank // 4}" for rank in range(4 * 1000)}
    relay, sent, received = Relay(hosts, address(0)), Counter(), Counter()
    for rank in range(1, len(hosts)):
        relay.want(rank)
    while copies := [step for step in relay.plan() if isinstance(step, Copy)]:
        for copy in copies:
            sent[copy.source] += 1
            received[hosts[copy.target]] += 1
            relay.received(copy.target, address(copy.target))
    assert sent[0] <= math.ceil(math.log2(1000))
    assert list(received.values()) == [1] * 999


@given(st.integers(1, 20), st.integers(1, 4), st.randoms())
def test_every_survivor_gets_the_value_and_is_let_go(workers, per_host, rng):
    hosts = {rank: str(rank // per_host) for rank in range(workers + 1)}
    relay = Relay(hosts, rng.choice([None, address(0)]))
    held, has, flying = set(range(1, workers + 1)), {0}, []
    for rank in held:
        relay.want(rank)
    while True:
        for step in relay.plan():
            if isinstance(step, Copy):
                assert step.source in has & (held | {0})
                flying.append(step)
            elif isinstance(step, Attach):
                assert hosts[step.address.pid] == hosts[step.rank]
                held.remove(step.rank)
            else:
                assert step.rank in has
                held.remove(step.rank)
        if not flying:
            break
        if rng.random() < 0.2:
            dead = rng.choice(sorted(held))
            held.remove(dead)
            flying = [copy for copy in flying if dead not in (copy.source, copy.target)]
            relay.lose(dead)
        else:
            copy = flying.pop(rng.randrange(len(flying)))
            has.add(copy.target)
            published = copy.publish and rng.random() < 0.8
            relay.received(copy.target, address(copy.target) if published else None)
    assert relay.settled
    assert not held
