"""workers.py serve|load SOCKET: a pool of forked workers on numpy, and the jobs for it."""

import importlib
import os
import signal
import socket
import sys
from typing import Any

WORKERS = 8
MIB_OF_JOBS = (12, 100, 24, 48, 16)


def work(numpy: Any, mib: int) -> float:
    table = numpy.arange(mib << 17, dtype=float).reshape(-1, 64)
    scores = (table - table.mean(axis=0)) / table.std(axis=0)
    outliers = scores[numpy.abs(scores[:, 0]) > 1]
    return float(numpy.sort((outliers * outliers).sum(axis=1))[-1])


def serve(path: str) -> None:
    numpy = importlib.import_module("numpy")
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(f"{path}.new")
    listener.listen(WORKERS)
    for _ in range(WORKERS):
        if os.fork() == 0:
            while True:
                with listener.accept()[0] as client, client.makefile() as jobs:
                    for job in jobs:
                        client.sendall(b"%.3f\n" % work(numpy, int(job)))
    os.rename(f"{path}.new", path)
    signal.pause()


def load(path: str) -> None:
    """A worker stays with a connection until it closes, so each gets one."""
    clients = [socket.socket(socket.AF_UNIX) for _ in range(WORKERS)]
    for number, client in enumerate(clients):
        client.connect(path)
        first = number % len(MIB_OF_JOBS)
        client.sendall(b"".join(b"%d\n" % n for n in MIB_OF_JOBS[first:] + MIB_OF_JOBS[:first]))
    for client in clients:
        with client.makefile() as answers:
            print([float(answers.readline()) for _ in MIB_OF_JOBS])


{"serve": serve, "load": load}[sys.argv[1]](sys.argv[2])
