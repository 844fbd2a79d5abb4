"""Carries out an activity's jobs as one stage of a chain, between stages that pass values on."""

from contextlib import AsyncExitStack

import anyio

from aiompq import Job

from .jobs import make_order, relay, visit
from .plans import Source, Way
from .values import Planned

_SLOW_INPUTS = 4


class Chain:
    def __init__(self, tally):
        self._tally = tally
        self._activity = tally.activity
        self._supervisor = tally.supervisor
        self._ledger = tally.supervisor.ledger
        self._inputs_read = 0
        self._values_taken = 0

    async def run(self, boss):
        self._tally.is_inside_a_chain = True
        async with AsyncExitStack() as stack:
            values = self._source()
            for number, stage in enumerate(self._activity.stages):
                job = Job(relay if stage.passes_on else visit).options(**stage.options)
                journal = self._supervisor.journal_of(self._activity)
                if journal is not None and stage.passes_on:
                    journal = journal.with_suffix(f".{number}") if stage.has_journal else None
                how = {"buffersize": stage.buffersize, "unordered": stage.is_unordered}
                values = await stack.enter_async_context(
                    boss.imap(job, values, journal=journal, **how)
                )
            stack.callback(self._tally.close)
            if await self._consume(values):
                self._tally.check_whole()
        self._tally.is_inside_a_chain = False

    async def _consume(self, values):
        """Returns whether it has read to the end."""
        activity = self._activity
        is_ordered = not any(stage.is_unordered for stage in activity.stages)
        break_off = activity.break_off
        try:
            async for value in values:
                self._values_taken += 1
                if is_ordered:
                    root = activity.roots[self._values_taken - 1]
                    self._supervisor.see_value(self._tally, root, value)
                elif value is not None:
                    self._supervisor.see_result(self._tally, value)
                if activity.seconds:
                    await anyio.sleep(activity.seconds)
                if break_off and (break_off.way, break_off.count) == (
                    Way.BREAK,
                    self._values_taken,
                ):
                    return False
        except Planned as error:
            self._check_the_place_of(error.args[0], is_ordered)
            raise
        is_whole = self._values_taken == len(activity.roots) and not activity.source_raises
        self._ledger.require(is_whole, "answer", f"{activity.name} ends early, with no error")
        return True

    def _check_the_place_of(self, culprit, is_ordered):
        names = [*(root.name for root in self._activity.roots), self._activity.name]
        if culprit in names and (is_ordered or culprit == self._activity.name):
            text = f"the error of {culprit} comes after {self._values_taken} values"
            self._ledger.require(names.index(culprit) == self._values_taken, "answer", text)

    def _source(self):
        source = self._activity.source
        if source is Source.LIST and not self._activity.source_raises:
            return [
                make_order(self._tally, root, self._tally.shared) for root in self._activity.roots
            ]
        return self._slowly() if source is Source.ASYNC else self._orders()

    def _orders(self):
        for root in self._activity.roots:
            self._inputs_read += 1
            self._check_the_read_ahead()
            yield make_order(self._tally, root, self._tally.shared)
        if self._activity.source_raises:
            raise Planned(self._activity.name)

    async def _slowly(self):
        for order in self._orders():
            if self._inputs_read > len(self._activity.roots) - _SLOW_INPUTS:
                await anyio.sleep(self._activity.gap)
            yield order

    def _check_the_read_ahead(self):
        """A resume reads on until it has found the old inputs."""
        sizes = [stage.buffersize for stage in self._activity.stages]
        if None not in sizes and not self._ledger.is_a_resume:
            ahead = self._inputs_read - self._values_taken
            text = f"{self._activity.name} has read {ahead} inputs ahead, with buffers of {sizes}"
            self._ledger.require(ahead <= sum(sizes), "read-ahead", text)
