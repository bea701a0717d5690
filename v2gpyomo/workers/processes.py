"""Worker processes on this machine. They are spawned afresh, and do not import the user's main script."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, Future, wait
from typing import Any

from loky import ProcessPoolExecutor

from v2gpyomo import clock
from v2gpyomo.errors import SolveError
from v2gpyomo.workers.pool import Pool

# The workers fill the cores; BLAS threads inside them would only get in each other's way.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# loky takes a worker that grows for one that leaks, and would restart it without its residents.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": str(10**15)}
_POLL_SECONDS = 0.1
_DIED = "a worker process died, perhaps for lack of memory. Run again, with fewer workers or --method admm."

_here = Pool()  # inside a worker: its own residents


class ProcessPool(Pool):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self._start()

    def _start(self) -> None:
        self._workers = [
            ProcessPoolExecutor(1, initializer=_start, initargs=(os.getpid(),), env=_ENVIRONMENT)
            for _ in range(self.size)
        ]
        # Submitted at once, so that the workers start while the caller compiles.
        self._pids = [worker.submit(os.getpid) for worker in self._workers]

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
            self._start()
            raise

    def close(self) -> None:
        for worker in self._workers:
            worker.shutdown(kill_workers=True)

    def _submit(self, worker: int, function: Callable, *arguments: Any) -> Future:
        return self._workers[worker].submit(function, *arguments)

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
                    for pid in self._pids:
                        os.kill(pid.result(), signal.SIGINT)
        except (BrokenExecutor, ProcessLookupError) as error:
            if clock.interrupted.is_set():  # before it was ready for the signal
                raise clock.OutOfTimeError from error
            raise SolveError(_DIED) from error


def _start(parent: int) -> None:
    signal.signal(signal.SIGINT, lambda *_: clock.interrupted.set())
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    import v2gpyomo.methods.agent  # noqa: F401  (while the parent is still busy)


def _end_with(parent: int) -> None:
    while os.name != "posix" or os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _place(residents: Sequence[Any]) -> None:
    clock.interrupted.clear()
    _here.place(residents)


def _call(method: str, arguments: tuple) -> list[Any]:
    return _here.call(method, *arguments)
