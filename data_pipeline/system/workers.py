"""A process that calls one function for its parent. It costs the parent one open file, and no shared memory."""

import contextlib
import os
import pickle
import socket
import struct
import subprocess
import sys
import threading
import traceback
from typing import Any

from data_pipeline.system.parallel import WORKER_ENVIRONMENT

_LENGTH = struct.Struct("Q")
# Slurm signals every process of a job, and workers must go on until training has its checkpoint.
_PROGRAM = """
import signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGINT, signal.SIG_IGN)
connection, *sys.path[:] = sys.argv[1:]
from data_pipeline.system.workers import serve
serve(int(connection))
"""


class Worker:
    """Calling it calls the pickled function `work` in the process. The process never outlives its parent."""

    def __init__(self, work: bytes):
        self._unsent: bytes | None = work
        self._in_use = threading.Lock()
        self._connection, theirs = socket.socketpair()
        self._connection.setblocking(True)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), *map(str, sys.path)],
                env=os.environ | WORKER_ENVIRONMENT,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the parent
            )

    def __call__(self, argument: Any) -> Any:
        try:
            with self._in_use:
                if self._unsent:  # not in __init__, where each worker would wait for the start of the one before it
                    _send(self._connection, self._unsent)
                    self._unsent = None
                _send(self._connection, pickle.dumps(argument))
                answer = _receive(self._connection)
        except (EOFError, OSError):
            raise ChildProcessError(
                f"A loader worker ended with {self._process.wait()}, which is -9 if memory ran out. "
                "Run the command again, with a lower train.loader_workers if need be."
            ) from None
        result, error = pickle.loads(answer)  # from our own process; never a file
        if error:
            raise error
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        with self._in_use:
            self._connection.close()


def serve(descriptor: int) -> None:
    """The worker's side. It answers until the parent's end of the connection closes."""
    with socket.socket(fileno=descriptor) as connection, contextlib.suppress(EOFError, ConnectionError):
        connection.setblocking(True)
        work = pickle.loads(_receive(connection))
        while True:
            argument = pickle.loads(_receive(connection))
            try:
                answer: tuple[object, Exception | None] = (work(argument), None)
            except Exception as error:
                error.add_note(f"In a worker:\n{traceback.format_exc()}")
                answer = (None, error)
            _send(connection, pickle.dumps(answer, pickle.HIGHEST_PROTOCOL))


def _send(connection: socket.socket, message: bytes) -> None:
    connection.sendall(_LENGTH.pack(len(message)))
    connection.sendall(message)


def _receive(connection: socket.socket) -> bytes:
    return _exactly(connection, *_LENGTH.unpack(_exactly(connection, _LENGTH.size)))


def _exactly(connection: socket.socket, count: int) -> bytes:
    """In one call if possible. After each piece of many, it would wait for the interpreter lock."""
    received = b""
    while len(received) < count:
        if not (piece := connection.recv(count - len(received), socket.MSG_WAITALL)):
            raise EOFError
        received += piece
    return received
