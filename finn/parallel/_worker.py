"""A worker process: what runs in it, and how its parent starts, feeds and ends it."""

import contextlib
import enum
import faulthandler
import importlib.machinery
import importlib.util
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.threads import core_share
from finn.parallel._jobs import Failure, Job
from finn.parallel._wire import Packed, Wire, pack, unpack_or_failure

# A fresh interpreter inherits no threads or locks, and never runs the user's script again.
_START = "import sys; sys.path[:] = sys.argv[3:]; import finn.parallel._worker as w; w.serve()"
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_SOCKET_BYTES = 2**22
_CHECK_SECONDS = 0.25
# Beyond the lifetime: for the worker to note where it is, and for a transfer to move at all.
_DUMP_SECONDS, _STALL_SECONDS = 0.05, 10


class Note(enum.Enum):
    """What a worker says besides results."""

    READY = enum.auto()
    STARTED = enum.auto()


@dataclass(frozen=True)
class CallSetup:
    """The first message of each call. The function is the second, and jobs follow."""

    threads: int
    lifetime: float | None
    module_files: dict[str, str | None]
    """The parent's modules, for those that no import path leads to. None is a bare package."""

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        if name not in self.module_files:
            return None
        if (file := self.module_files[name]) is None:
            return importlib.machinery.ModuleSpec(name, None, is_package=True)
        return importlib.util.spec_from_file_location(name, file)


# The worker's side


def serve() -> None:
    """Answer jobs until the parent hangs up. Standard input is the line that tells of its death."""
    handle, log_path = sys.argv[1:3]
    del sys.argv[1:]
    if sys.platform == "win32":
        end = socket.fromshare(bytes.fromhex(sys.stdin.readline()))
    else:
        end = socket.socket(fileno=int(handle))
    end.set_inheritable(False)
    end.setblocking(True)
    _die_with_parent()
    with Path(log_path).open("ab", buffering=0) as log, contextlib.suppress(ConnectionError):
        if sys.platform != "win32":  # the parent has it open, and may be killed without warning
            Path(log_path).unlink()
        faulthandler.enable(log, all_threads=False)
        wire = Wire(end)
        wire.send(pack(Note.READY))
        setup = _received(wire)
        while True:
            sys.meta_path.append(setup)
            following = _serve_call(wire, setup, log)
            sys.meta_path.remove(setup)
            setup = following


def _serve_call(wire: Wire, setup: CallSetup, log: Any) -> CallSetup:
    """Answer the jobs of one call, until the setup of the next arrives."""
    core_share.set(setup.threads)
    function = _received(wire)
    wire.send(pack(Note.READY))
    while not isinstance(job := _received(wire), CallSetup):
        answer = _answer(wire, function, job, setup.lifetime, log)
        del job  # or its arguments would still be held when the next ones arrive
        wire.send(answer)
        del answer
    return job


def _received(wire: Wire) -> Any:
    return unpack_or_failure(wire.receive(), "could not be loaded in the worker:")


def _answer(
    wire: Wire, function: Callable[..., Any], job: Any, lifetime: float | None, log: Any
) -> Packed:
    for loaded in (function, job):
        if isinstance(loaded, Failure):
            return pack(loaded)
    seed, arguments = job
    random.seed(seed)
    np.random.seed(np.frombuffer(seed, np.uint32))  # noqa: NPY002
    if lifetime is not None:
        wire.send(pack(Note.STARTED))
        log.truncate(0)
        faulthandler.dump_traceback_later(lifetime, file=log)
    try:
        result = function(*arguments)
    except BaseException as error:
        result = Failure.of(error)
    faulthandler.cancel_dump_traceback_later()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    try:
        return pack(result)
    except Exception as error:
        return pack(Failure.of(error, "gave a result that cannot be sent back:"))


def _die_with_parent() -> None:
    """End this process and its children when the pipe on standard input closes."""
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        os.read(lifeline, 1)
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":  # the kernel does it, even while a job keeps the GIL
        import fcntl

        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


# The parent's side


class Worker:
    """A worker process. It has a `job` once one is chosen, and is busy once that is sent."""

    def __init__(self, setup: CallSetup, function: Packed) -> None:
        self.job: Job | None = None
        self.is_ready = self.is_busy = self.is_used = False
        self._lifetime = setup.lifetime
        self._deadline: float | None = None
        self._introduction = [pack(setup), function]
        self._surroundings = _surroundings(setup.threads)

        ours, theirs = socket.socketpair()
        for end in (ours, theirs):
            with contextlib.suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
            if end.family == socket.AF_INET:  # as on Windows, where short messages would wait
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        ours.settimeout(_CHECK_SECONDS)
        self.wire = Wire(ours, self._stalled)
        descriptor, log = tempfile.mkstemp(prefix="finn-worker-")
        self._log, self._log_path = os.fdopen(descriptor, errors="replace"), Path(log)
        with theirs:
            self.process = _launch(theirs, log, setup.threads)

    def fileno(self) -> int:
        return self.wire.socket.fileno()

    def take_over(self, setup: CallSetup, function: Packed) -> bool:
        """Reuse an idle worker for a new call. False if it has died or its environment differs."""
        if self.process.poll() is not None or self._surroundings != _surroundings(setup.threads):
            return False
        self._lifetime, self.is_ready = setup.lifetime, False
        try:
            self.wire.send(pack(setup))
            self.wire.send(function)
        except ConnectionError:
            return False
        return True

    def start(self, packed_job: Packed) -> None:
        self.is_busy = self.is_used = True
        self.wire.send(packed_job)

    def listen(self) -> Any:
        """Take in one message, and return it: a `Note`, a result or a `Failure`."""
        message = unpack_or_failure(self.wire.receive())
        if message is Note.STARTED:
            self._deadline = time.monotonic() + (self._lifetime or 0) + _DUMP_SECONDS
        elif message is Note.READY:
            self.is_ready = not self._introduction
            while self._introduction:
                self.wire.send(self._introduction.pop(0))
        else:
            self.is_busy, self._deadline = False, None
        return message

    def seconds_left(self) -> float:
        return float("inf") if self._deadline is None else self._deadline - time.monotonic()

    def memory(self) -> int:
        import psutil

        try:
            return int(psutil.Process(self.process.pid).memory_info().rss)
        except psutil.Error:
            return 0

    def hang_up(self) -> None:
        """Close the connection, on which an idle worker exits as any program does."""
        self.wire.socket.close()

    def stop(self, patience: float = 0) -> str:
        """End the process and its children, and return the traceback that it logged, if any."""
        if self._log.closed:
            return ""
        self.hang_up()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(patience)
        finally:
            _end_descendants(self.process)
            self.process.kill()
            self.process.communicate()
            with self._log:
                last_seen = self._log.read()
            with contextlib.suppress(OSError):  # on Windows a virus scanner may have it open
                self._log_path.unlink()
        return last_seen

    def how_it_ended(self) -> str:
        status = self.process.returncode
        if sys.platform == "win32" or status >= 0:
            return f"exited with status {status}"
        if status == -signal.SIGKILL:
            return "was killed (SIGKILL), as happens when memory runs out"
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"

    def _stalled(self, seconds: float) -> None:
        # A child of the worker can keep the socket open after the worker has died.
        if self.process.poll() is not None:
            raise ConnectionError("The worker has died.")
        if self._lifetime is not None and seconds > self._lifetime + _STALL_SECONDS:
            self._deadline = time.monotonic()
            raise ConnectionError("The worker has stopped.")


def _surroundings(threads: int) -> object:
    """The thread count, directory, import path and environment that a new worker would get."""
    return threads, Path.cwd(), list(sys.path), dict(os.environ)


def _launch(end: socket.socket, log: str, threads: int) -> "subprocess.Popen[bytes]":
    environment = os.environ | dict.fromkeys(_THREAD_LIMITS, str(threads))
    paths = [entry for entry in sys.path if isinstance(entry, str)]
    command = [sys.executable, "-c", _START, str(end.fileno()), log, *paths]
    options: dict[str, Any] = {"stdin": subprocess.PIPE, "env": environment, "bufsize": 0}
    if sys.platform == "win32":
        # A venv's python.exe only launches the real one, and the socket is for one process alone.
        # So start the real one, and tell it of the venv, as multiprocessing does.
        command[0] = getattr(sys, "_base_executable", sys.executable)
        if os.path.normcase(command[0]) != os.path.normcase(sys.executable):
            environment["__PYVENV_LAUNCHER__"] = sys.executable
        spared_ctrl_c = subprocess.CREATE_NEW_PROCESS_GROUP
        process = subprocess.Popen(command, creationflags=spared_ctrl_c, **options)
        assert process.stdin is not None
        process.stdin.write(end.share(process.pid).hex().encode() + b"\n")
        return process
    # In a group of its own it is spared Ctrl-C, and its children can be ended along with it.
    return subprocess.Popen(command, pass_fds=[end.fileno()], start_new_session=True, **options)


def _end_descendants(process: "subprocess.Popen[bytes]") -> None:
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        import psutil

        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
