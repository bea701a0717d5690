"""Worker processes on this machine. They are spawned afresh, and do not import the user's main script."""

import os
import signal
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, Future, wait
from typing import Any

from v2gpyomo.engine import clock
from v2gpyomo.engine.workers.pool import Pool
from v2gpyomo.engine.workers.spawning import start_worker
from v2gpyomo.errors import SolveError

_POLL_SECONDS = 0.1
_DIED = "a worker process died, perhaps for lack of memory. Run again, with fewer workers or --method admm."

_here = Pool()  # inside a worker: its own residents


class ProcessPool(Pool):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self._workers = [start_worker() for _ in range(size)]

    def place(self, residents: Sequence[Any]) -> None:
        self._gather(self._submit(k, _place, residents[k :: self.size]) for k in range(self.size))

    def call(self, method: str, *arguments: Any) -> list[Any]:
        shares = self._gather(self._submit(k, _call, method, arguments) for k in range(self.size))
        return [shares[at % self.size][at // self.size] for at in range(sum(map(len, shares)))]

    def starmap(self, function: Callable, jobs: Iterable[tuple]) -> list[Any]:
        submitted = (self._submit(at % self.size, function, *job) for at, job in enumerate(jobs))
        try:
            return self._gather(submitted, self.deadline)
        except clock.OutOfTimeError:  # a job may be inside a solver that nothing else can stop
            self.close()
            self._workers = [start_worker() for _ in range(self.size)]
            raise

    def close(self) -> None:
        for worker in self._workers:
            worker.executor.shutdown(kill_workers=True)

    def _submit(self, worker: int, function: Callable, *arguments: Any) -> Future:
        return self._workers[worker].executor.submit(function, *arguments)

    def _gather(self, submitted: Iterable[Future], deadline: clock.Deadline | None = None) -> list[Any]:
        told = False
        try:
            futures = list(submitted)
            while True:
                done, waiting = wait(futures, _POLL_SECONDS, FIRST_EXCEPTION)
                if not waiting or any(future.exception() for future in done):
                    return [future.result() for future in futures if future in done]
                if deadline:
                    deadline.check()
                if clock.interrupted.is_set() and not told and os.name == "posix":
                    told = True  # a terminal tells them itself, but `kill` does not
                    for worker in self._workers:
                        os.kill(worker.pid.result(), signal.SIGINT)
        except (BrokenExecutor, ProcessLookupError) as error:
            if clock.interrupted.is_set():  # before it was ready for the signal
                raise clock.OutOfTimeError from error
            raise SolveError(_DIED) from error


def _place(residents: Sequence[Any]) -> None:
    clock.interrupted.clear()
    _here.place(residents)


def _call(method: str, arguments: tuple) -> list[Any]:
    return _here.call(method, *arguments)
