"""Tell a pending point that a crash left behind from one that a live process is evaluating."""

import socket

import psutil


def this_process() -> str:
    return _name(psutil.Process())


def is_elsewhere(owner: str) -> bool:
    """Whether another process may be at work on the point. One on another machine may always."""
    if not owner or owner == this_process():
        return False
    host, pid, _ = owner.rsplit(" ", 2)
    if host != socket.gethostname():
        return True
    try:
        process = psutil.Process(int(pid))
        return _name(process) == owner and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _name(process: psutil.Process) -> str:
    # The start time tells a process from a later one with the same number.
    return f"{socket.gethostname()} {process.pid} {process.create_time():.0f}"
