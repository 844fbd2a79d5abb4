"""A sweep of the heat equation u_t = k u_xx on (0, 1), with several ranks to each job.

Each rank of a job owns a strip of the grid, and swaps its edge values with its neighbours at every
step. From u = sin(pi x), the exact solution is exp(-k pi² t) sin(pi x).
"""

import argparse
import math

import numpy as np

import aiompq
from aiompq import Job

POINTS = 31  # inside the interval
END_TIME = 0.05


def largest_error(diffusivity: float) -> tuple[float, float]:
    from mpi4py import MPI  # here, so that the program's other parts need no MPI

    comm = aiompq.current_worker().comm
    dx = 1 / (POINTS + 1)
    x = np.array_split(dx * np.arange(1, POINTS + 1), comm.size)[comm.rank]
    u = np.concatenate([[0], np.sin(math.pi * x), [0]])  # with a ghost point at each end
    left = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
    right = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
    steps = math.ceil(diffusivity * END_TIME / (0.4 * dx**2))
    for _ in range(steps):
        comm.Sendrecv(u[1:2], left, recvbuf=u[-1:], source=right)
        comm.Sendrecv(u[-2:-1], right, recvbuf=u[:1], source=left)
        u[1:-1] += diffusivity * END_TIME / steps / dx**2 * np.diff(u, 2)
    exact = math.exp(-diffusivity * math.pi**2 * END_TIME) * np.sin(math.pi * x)
    return diffusivity, comm.allreduce(float(np.abs(u[1:-1] - exact).max()), MPI.MAX)


async def main(boss: aiompq.Boss, ranks: int) -> None:
    ranks = min(ranks, boss.info().workers)
    jobs = [Job(largest_error, k / 10).options(ranks=ranks) for k in range(1, 7)]
    errors = sorted(await boss.run_jobs(jobs))
    for diffusivity, error in errors:
        print(f"k = {diffusivity}: largest error {error:.1e}")
    print(
        f"{sum(error < 1e-3 for _, error in errors)} of {len(jobs)} agree with the exact solution"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2, help="for each job (default 2)")
    aiompq.run(main, parser.parse_args().ranks)
