import signal
from unittest import mock

import pytest

from aiompq import JobCancelled
from aiompq._protocol import messages as m
from aiompq._system.handlers import handling
from aiompq._worker.core.interrupter import INTERRUPT_SIGNAL, SignalInterrupter
from aiompq._worker.signals import StopSignals


def test_a_signal_is_reported_although_the_job_is_interrupted_at_that_moment():
    """Both come at once when a job returns from C code, after its time-out and a signal."""
    interrupter = SignalInterrupter()
    runner = mock.MagicMock(interrupter=interrupter)
    runner.doing = lambda: interrupter.interrupt(JobCancelled, seconds_for_imports=0)
    signals = StopSignals(runner, mock.MagicMock())
    interrupter.armed = True
    with handling([INTERRUPT_SIGNAL], interrupter.on_signal), signals.catching(spared=()):
        signal.raise_signal(signal.SIGTERM)
        with pytest.raises(JobCancelled):
            interrupter.deliver()
    runner.report.add_note.assert_called_once_with(m.Signalled(signal.SIGTERM, None, False))
