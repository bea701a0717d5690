"""A real Dask cluster on this machine, started as a user starts one, that listens on 127.0.0.1 only."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from distributed import Client

_DASK = (sys.executable, "-m", "dask")
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_START_SECONDS = 180


class LoopbackCluster:
    """A context manager. Its processes run in an empty folder, so they see none of the caller's files."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._started: list[subprocess.Popen] = []
        self.workers: list[subprocess.Popen] = []

    def __enter__(self) -> "LoopbackCluster":
        try:
            self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
            self.address = self._read_address()
            self.client = Client(self.address, set_as_default=False)
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.client.close(timeout=5)
        finally:
            self._stop()

    def scale(self, count: int, threads: int = 1) -> None:
        """Start workers until so many are alive. No nanny restarts one that is killed."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        options = ("--no-nanny", "--nthreads", str(threads), "--memory-limit", "0", "--local-directory", ".")
        self.workers += [
            self._start("worker", self.address, *options) for _ in range(count - len(self.workers))
        ]
        self.client.wait_for_workers(count, timeout=_START_SECONDS)

    def _start(self, *arguments: str) -> subprocess.Popen:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        process = subprocess.Popen(
            [*_DASK, *arguments, *_LOOPBACK],
            cwd=self._folder.name,
            env=environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self._started.append(process)
        return process

    def _read_address(self) -> str:
        ends_at = time.monotonic() + _START_SECONDS
        while self.scheduler.poll() is None and time.monotonic() < ends_at:
            try:
                return json.loads(Path(self._folder.name, "scheduler.json").read_text())["address"]
            except (OSError, ValueError):  # not written yet
                time.sleep(0.05)
        raise RuntimeError("dask scheduler did not start")

    def _stop(self) -> None:
        for process in self._started:
            process.kill()
            process.wait()
        self._folder.cleanup()
