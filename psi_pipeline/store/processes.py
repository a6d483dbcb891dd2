"""Whether a process that was noted down, perhaps on another machine, is known to have ended."""

import os
import socket
import sys
import uuid
from pathlib import Path

import psutil

_START_FIELD = 19  # of /proc/PID/stat, counted from after the command's name


def process_space() -> str | None:
    """Equal only where a process id means the same process. None if that cannot be told.

    A host name will not do: containers, and machines made from one image, may share it.
    """
    if sys.platform != "linux":
        return f"{socket.gethostname()} {uuid.getnode():x}"
    try:
        if os.readlink("/proc/self") != str(os.getpid()):
            return None  # this /proc shows another namespace's processes
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None


def start_of(process: int) -> str | None:
    """Tells a process from a later one with its id. On Linux, setting the clock leaves it be."""
    try:
        if sys.platform != "linux":
            return str(psutil.Process(process).create_time())
        fields = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()
        return fields[_START_FIELD].decode()
    except (OSError, psutil.Error):
        return None


def has_ended(process: int, space: str | None, start: str | None) -> bool:
    """False if it runs, and also if there is no telling from here."""
    if space is None or space != process_space():
        return False
    try:
        if psutil.Process(process).status() == psutil.STATUS_ZOMBIE:
            return True
    except psutil.Error:  # gone, or another account's and hidden
        return not psutil.pid_exists(process)
    now = start_of(process)
    return None not in (start, now) and start != now
