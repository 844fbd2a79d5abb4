import pytest

from aiompq._scheduler.ladder import Ladder, Reason, Rung


def climb(ladder, until, since=0.0, step=0.05):
    """When each rung is reached."""
    ticks = (since + step * count for count in range(1, round((until - since) / step) + 1))
    return {stop.rung: round(now, 1) for now in ticks for stop in ladder.tick(now)}


def timed_out_at(deadline, forceful_rung):
    ladder = Ladder(grace=0.97)
    ladder.begin(1, 1, Reason.TIME_OUT, forceful_rung, at=deadline)
    return ladder


@pytest.mark.parametrize("rung", [Rung.REPLACE, Rung.WRITE_OFF])
def test_force_follows_the_interruption_after_grace(rung):
    ladder = timed_out_at(2, rung)
    assert climb(ladder, until=10) == {Rung.INTERRUPT: 2, rung: 3}
    assert ladder.climbs() == []


def test_a_kill_that_has_no_effect_ends_in_a_write_off():
    rungs = climb(timed_out_at(2, Rung.KILL), until=10)
    assert rungs == {Rung.INTERRUPT: 2, Rung.KILL: 3, Rung.WRITE_OFF: pytest.approx(8, abs=0.11)}


def test_time_in_which_the_boss_is_held_up_does_not_count():
    ladder = timed_out_at(0, Rung.WRITE_OFF)
    assert climb(ladder, until=0.5) == {Rung.INTERRUPT: 0.1}
    assert ladder.tick(60) == []
    assert list(climb(ladder, since=60, until=60.5)) == [Rung.WRITE_OFF]


def test_an_excuse_begins_the_countdown_again():
    ladder = timed_out_at(0, Rung.WRITE_OFF)
    climb(ladder, until=0.9)
    ladder.excuse(1)
    assert climb(ladder, since=0.9, until=5) == {Rung.WRITE_OFF: 1.9}
