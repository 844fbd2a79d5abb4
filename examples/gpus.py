"""Gives each worker one of its host's GPUs, and runs GPU and CPU jobs side by side.

It uses no device: each job only reports what CUDA would let it see. To try it on any machine, run
`CUDA_VISIBLE_DEVICES=0,1 AIOMPQ_LOCAL_WORKERS=3 python examples/gpus.py`.
"""

import argparse
import asyncio
import os

import aiompq
from aiompq import Job

VISIBLE = "CUDA_VISIBLE_DEVICES"
# A rank may run the initializer again for a later boss, and by then has narrowed its list.
INHERITED = "INHERITED_CUDA_VISIBLE_DEVICES"


def take_a_gpu() -> None:
    """The entries may be names such as GPU-... or MIG-..., so they are chosen as text."""
    inherited = os.environ.setdefault(INHERITED, os.environ.get(VISIBLE, ""))
    devices = [name.strip() for name in inherited.split(",") if name.strip()]
    index = aiompq.current_worker().local_index
    os.environ[VISIBLE] = devices[index] if index < len(devices) else ""


def own_gpu() -> str:
    return os.environ[VISIBLE]


def train(sample: int) -> str:
    """Import torch, jax or cupy here or in the initializer: CUDA reads the variable only once."""
    return own_gpu()


def prepare(sample: int) -> str:
    return own_gpu()


async def main(boss: aiompq.Boss, samples: int) -> None:
    gpus = dict(
        zip((w.rank for w in boss.workers()), await boss.broadcast(Job(own_gpu)), strict=True)
    )
    for rank, gpu in gpus.items():
        print(f"rank {rank}: {gpu or 'no GPU'}")
    with_gpus = [rank for rank, gpu in gpus.items() if gpu]
    if not with_gpus:
        raise SystemExit(f"no worker has a GPU. Set {VISIBLE} to those of each host, such as 0,1.")
    # If every worker has a GPU, the CPU jobs have to run there too.
    others = [rank for rank, gpu in gpus.items() if not gpu] or with_gpus
    trained, prepared = await asyncio.gather(
        boss.run_jobs(Job(train, n).options(worker=with_gpus) for n in range(samples)),
        boss.run_jobs(Job(prepare, n).options(worker=others) for n in range(samples)),
    )
    print(f"{sum(map(bool, trained))} of {samples} GPU jobs had a GPU")
    print(f"{sum(map(bool, prepared))} of {samples} CPU jobs took one up")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20)
    # A child has an environment of its own, and no CUDA-aware MPI_Init has read that yet.
    aiompq.run(main, parser.parse_args().samples, processes=True, initializer=take_a_gpu)
