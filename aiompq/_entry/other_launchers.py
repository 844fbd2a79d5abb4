"""The launchers beside mpiexec and srun. All of this is from their manuals and their sources."""

from __future__ import annotations

import re
from typing import NamedTuple

from .lineage import Process


class OtherLauncher(NamedTuple):
    name: str
    starter: re.Pattern[str]  # It matches the name of the process that starts the ranks of a host.
    rank_variable: str
    size_variable: str = ""  # Some give no size that can be relied on.


OTHER_LAUNCHERS = (
    OtherLauncher("Flux", re.compile("flux-shell"), "FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    OtherLauncher("Cray's PALS", re.compile("palsd.*"), "PALS_RANKID"),
    OtherLauncher("Cray's aprun", re.compile("apinit|apshepherd"), "ALPS_APP_PE"),
    OtherLauncher("jsrun", re.compile("jsmd"), "JSM_NAMESPACE_RANK", "JSM_NAMESPACE_SIZE"),
)
VARIABLES_OF_OTHERS = tuple(launcher.rank_variable for launcher in OTHER_LAUNCHERS)

# These start a batch script or a login, whatever has started them or has submitted that script.
_FRESH_STARTS = re.compile(r"flux-broker.*|pbs_mom|sbatchd|sge_shepherd.*|sshd.*|dropbear")


def begins_afresh(process: Process) -> bool:
    return bool(_FRESH_STARTS.fullmatch(process.name))
