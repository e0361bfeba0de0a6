"""Workers forked from a parent that has done the imports once."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def forked_workers(work: Callable[..., None], count: int, *arguments: object) -> Iterator[None]:
    """Runs `work(rank, *arguments)` in each worker, and waits for them all on leaving."""
    context = multiprocessing.get_context("fork")
    workers = [context.Process(target=work, args=(rank, *arguments), daemon=True) for rank in range(count)]
    for worker in workers:
        worker.start()
    yield
    for rank, worker in enumerate(workers):
        worker.join()
        if worker.exitcode:
            raise SystemExit(f"worker {rank} ended with status {worker.exitcode}")
