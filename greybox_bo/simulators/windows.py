"""What Windows needs in the place of process sessions, and to run a batch file."""

import ctypes
import os
import re
import sys
from pathlib import Path

from greybox_bo.simulators.setup_error import SimulatorSetupError

CREATE_SUSPENDED, CREATE_NEW_PROCESS_GROUP = 0x4, 0x200
PROCESS_TERMINATE, PROCESS_SET_QUOTA, PROCESS_SUSPEND_RESUME = 0x1, 0x100, 0x800
BASIC_ACCOUNTING, ACTIVE_PROCESSES = 1, 10  # the kind of a job's record, and a word's place in it
BATCH = (".bat", ".cmd")


def is_windows() -> bool:
    """Where this runs, which may be a worker on another system."""
    return sys.platform == "win32"


def _kernel() -> ctypes.CDLL:
    kernel = vars(ctypes)["WinDLL"]("kernel32")
    kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = ctypes.c_void_p
    return kernel


class Job:
    """A job object. Whatever a member starts is a member too, even once its parent has gone."""

    def __init__(self) -> None:
        self._kernel = _kernel()
        self._handle = ctypes.c_void_p(self._kernel.CreateJobObjectW(None, None))

    def add(self, pid: int) -> None:
        """A process of another user cannot be added, and is left out."""
        process = self._kernel.OpenProcess(PROCESS_TERMINATE | PROCESS_SET_QUOTA, False, pid)
        if process:
            self._kernel.AssignProcessToJobObject(self._handle, ctypes.c_void_p(process))
            self._kernel.CloseHandle(ctypes.c_void_p(process))

    def kill(self) -> bool:
        """End all members. Were there any?"""
        record = (ctypes.c_uint32 * 12)()
        self._kernel.QueryInformationJobObject(
            self._handle, BASIC_ACCOUNTING, record, ctypes.sizeof(record), None
        )
        self._kernel.TerminateJobObject(self._handle, 1)
        return record[ACTIVE_PROCESSES] > 0

    def __del__(self) -> None:
        self._kernel.CloseHandle(self._handle)


def resume(pid: int) -> None:
    """Let a process go that was started suspended."""
    kernel = _kernel()
    process = ctypes.c_void_p(kernel.OpenProcess(PROCESS_SUSPEND_RESUME, False, pid))
    vars(ctypes)["WinDLL"]("ntdll").NtResumeProcess(process)
    kernel.CloseHandle(process)


def ignore_ctrl_c() -> None:
    """For this process and all that it starts. Ctrl-C goes to every process on a console."""
    _kernel().SetConsoleCtrlHandler(None, True)


def launchable(
    command: list[str], folder: Path, env: dict[str, str]
) -> tuple[list[str] | str, dict[str, str]]:
    """The command and the environment for `Popen`, with the program found as a prompt finds it.

    cmd.exe reads a batch file's arguments as code. So each is put into a variable, which it expands
    once and within quotes.
    """
    program, *arguments = command
    if (found := _found(program, folder, env)) is None:
        return command, env
    if not found.lower().endswith(BATCH):
        return [found, *arguments], env
    words, values = [], {}
    for i, argument in enumerate([found, *arguments]):
        if re.search(r'["\r\n]|%\w+%', argument):  # `call` would expand the last once more
            raise SimulatorSetupError(
                f"a batch file cannot be given {argument!r}, which holds a quotation mark, a "
                "line break or a %name%. Let it read that from inputs.json, or from a template."
            )
        if re.fullmatch(r"[\w.:+\-\\/]+", argument, re.ASCII) and i:
            words.append(argument)
        elif argument:
            values[name := f"GREYBOX_BO_WORD_{i}"] = argument
            words.append(f'"%{name}%"')
        else:
            words.append('""')
    shell = os.environ.get("COMSPEC", "cmd.exe")
    return f'"{shell}" /d /v:off /s /c "{" ".join(words)}"', env | values


def _found(program: str, folder: Path, env: dict[str, str]) -> str | None:
    """Windows itself would look for an .exe only, and neither in `folder` nor on `env`'s path."""
    settings = {name.upper(): value for name, value in env.items()}
    endings = settings.get("PATHEXT", ".com;.exe;.bat;.cmd").lower().split(";")
    endings = [ending for ending in endings if ending in (".com", ".exe", *BATCH)]
    names = [program] if program.lower().endswith(tuple(endings)) else []
    names += [program + ending for ending in endings]
    places = [str(folder), *filter(None, settings.get("PATH", "").split(os.pathsep)), os.getcwd()]
    paths = (Path(place, name) for place in places for name in names)
    return next((str(path) for path in paths if path.is_file()), None)
