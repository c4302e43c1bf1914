"""`ExternalProgram`: a program with input and output files, as a `simulate`."""

from __future__ import annotations

import json
import logging
import os
import shutil
import subprocess
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

from greybox_bo.simulators.family import Family, ending, new_mark
from greybox_bo.simulators.folders import INPUTS, STDERR, STDOUT, new_folder, with_evidence
from greybox_bo.simulators.holdings import Context, holdings_of, in_a_run, shared
from greybox_bo.simulators.leftovers import Leftovers
from greybox_bo.simulators.results import Results, parsed
from greybox_bo.simulators.setup_error import SimulatorSetupError, refuse
from greybox_bo.simulators.templates import filled, strangers
from greybox_bo.simulators.windows import (
    CREATE_NEW_PROCESS_GROUP,
    CREATE_SUSPENDED,
    is_windows,
    launchable,
    resume,
)

logger = logging.getLogger(__name__)

POLL = 0.2  # seconds; on Windows an endless wait would not notice Ctrl-C


class ExternalProgram:
    """A simulator that is a separate program, run in a new folder for each trial.

    Pass it to `Study.optimize` as `simulate`.

    The folder is named after the trial, such as `trial-0007`, and is kept. It gets the point as
    `inputs.json`, and the program's output as `stdout.txt` and `stderr.txt`. An exit code that is
    not among `exit_codes`, or results that cannot be used, make a failed trial. So does a result
    file that this run did not write, such as one that `files` has copied in. Whatever the program
    leaves running is ended with it.

    In the templates and the command, `{{name}}` stands for a decision's value, such as
    `{{fs.reactor.T}}` or `{{x[1]}}`, and `{{name:.3f}}` formats it. All other text stays as it is.

    Args:
        command: the program and its arguments, as a list. No shell reads it. The program starts in
            the trial's folder, so give a file of yours as a `Path`, which is made absolute.
        folder: where the trials' folders go. It is created at the first run.
        templates: {name of an input file: path of its template}. They are read now.
        files: files and folders to copy into each trial's folder as they are.
        results: the file that the program writes: a JSON object if its name ends in `.json`, and
            otherwise lines of `name = value`. Or a function that takes the trial's folder, as a
            `Path`, and returns {intermediate: value}.
        stdin: the file in the trial's folder that the program gets as its standard input.
        env: environment variables to add.
        exit_codes: those on which the results are read, such as `(0, 4)` for a program that ends
            with 4 after a warning. A program that a signal kills has always failed.

    Raises:
        StudyError: if `command` is one string, a template or file is missing, a name leads out of
            the trial's folder, or `exit_codes` is no list of whole numbers from 0 up.

    Examples:
        Python stands in for the program here. It gets T as an argument, and prints its result.

        >>> import sys
        >>> import greybox_bo as gbo
        >>> script = "import sys; print('conversion =', float(sys.argv[1]) / 500)"
        >>> command = [sys.executable, "-c", script, "{{T}}"]
        >>> simulate = gbo.ExternalProgram(command, folder="runs", results="stdout.txt")
        >>> simulate({"T": 350.0})["conversion"]
        0.7
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        folder: str | os.PathLike[str],
        templates: Mapping[str, str | os.PathLike[str]] | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        results: str | Callable[[Path], Mapping[str, float] | None] = "results.json",
        stdin: str | None = None,
        env: Mapping[str, str] | None = None,
        exit_codes: Collection[int] = (0,),
    ) -> None:
        self._command, self._folder = _command(command), _absolute(folder)
        if not isinstance(templates, Mapping | None):
            refuse(f"templates={templates!r} must be a dict, as in {{'case.inp': 'my.inp'}}.")
        self._templates = {_inside(n): _template(path) for n, path in (templates or {}).items()}
        if isinstance(files, str | os.PathLike):
            refuse(f"files={files!r} must be a list of paths.")
        self._files = [_absolute(path) for path in files]
        for path in self._files:
            if not os.path.exists(path):
                refuse(f"there is no '{path}' to copy. Check the paths in files.")
            if Path(self._folder).is_relative_to(path):
                refuse(f"'{path}' holds the trials' folders, so it cannot be copied into them.")
        self._results = results if callable(results) else _inside(results)
        self._stdin = None if stdin is None else _inside(stdin)
        self._env = {name: str(value) for name, value in (env or {}).items()}
        self._exit_codes = _exit_codes(exit_codes)

    def __call__(self, x: Mapping[str, float]) -> dict[str, float]:
        """Run the program once. Outside `optimize`, the folders are `run-0001` and so on.

        Args:
            x: the decisions by name.

        Returns:
            The results by name.

        Raises:
            ChildProcessError: if the program fails, or its results cannot be read.
            RuntimeError: if it cannot be started. `optimize` then stops, and blames no point.
        """
        with in_a_run() as context:
            try:
                folder = new_folder(Path(self._folder), context.trial)
                context.notify(("folder", folder))
                self._write_inputs(folder, x, context.run)
                before = Leftovers(folder, None if callable(self._results) else self._results)
                code = self._run(folder, x, context)
            except OSError as error:
                raise SimulatorSetupError(
                    f"cannot run '{self._command[0]}' in '{self._folder}': {error}. Check that the "
                    "program and its files are on this machine, and that the folder can be written."
                ) from error
        if code not in self._exit_codes:
            reason = f"the program {ending(code)}"
            if code >= 0:  # otherwise a signal, which cannot be listed
                reason += f" (if its results hold on that code, add {code} to exit_codes)"
            raise ChildProcessError(with_evidence(reason, folder))
        return self._read(folder, before)

    def __repr__(self) -> str:
        return f"ExternalProgram({self._command!r}, folder={self._folder!r})"

    def _write_inputs(self, folder: Path, x: Mapping[str, float], run: str) -> None:
        (folder / INPUTS).write_text(json.dumps(dict(x), indent=2, default=float), "utf-8")
        for source in map(Path, self._files):
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / source.name)
        warned: set[str] = shared(f"{run} placeholders", set)
        for name, template in self._templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(filled(template, x).encode(errors="surrogateescape"))
            if name not in warned and (unknown := strangers(template, x)):
                warned.add(name)
                logger.warning(
                    "in '%s', %s look like placeholders, but are left as they are. The names "
                    "are %s.",
                    *(name, unknown, list(x)),
                )

    def _run(self, folder: Path, x: Mapping[str, float], context: Context) -> int:
        command = [self._command[0], *(filled(word, x) for word in self._command[1:])]
        with ExitStack() as stack:
            stdin = folder / self._stdin if self._stdin else os.devnull
            settings = {
                "cwd": folder,
                "stdin": stack.enter_context(open(stdin, "rb")),
                "stdout": stack.enter_context(open(folder / STDOUT, "wb")),
                "stderr": stack.enter_context(open(folder / STDERR, "wb")),
            }
            env = os.environ | self._env | {context.run: "1"}
            lent = holdings_of(context.run).lend("", lambda: _Running(command, env, settings))
            running = stack.enter_context(lent)
            stack.callback(context.notify, ("disown", running.process.pid))
            stack.callback(running.kill)
            context.notify(("adopt", running.process.pid))
            while True:
                with suppress(subprocess.TimeoutExpired):
                    return running.process.wait(POLL)

    def _read(self, folder: Path, before: Leftovers) -> dict[str, float]:
        try:
            if isinstance(self._results, str):
                return Results(parsed(Path(self._results), before.written(self._results)), folder)
            with before.watching([folder / Path(path).name for path in self._files]):
                values = self._results(folder)
            if values is None or not hasattr(values, "keys"):
                raise ValueError(f"the function for them returned {values!r}, and no dict")
            return Results(values, folder)
        except Exception as error:
            cause = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            reason = f"the program's results cannot be read: {cause}"
            raise ChildProcessError(with_evidence(reason, folder)) from error


class _Running:
    """One run of a program, which the end of `optimize` can reach from another thread."""

    is_usable = False  # for another evaluation

    def __init__(self, command: list[str], env: dict[str, str], settings: dict[str, Any]) -> None:
        self._family = Family(new_mark())
        # Apart from the terminal: if Ctrl-C reached the program, its point would seem to fail.
        line: list[str] | str = command
        env, flags = env | {self._family.mark: "1"}, 0
        if is_windows():  # suspended, so that it starts nothing before it is adopted
            line, env = launchable(command, settings["cwd"], env)
            flags = CREATE_NEW_PROCESS_GROUP | CREATE_SUSPENDED
        self.process = subprocess.Popen(
            line, env=env, start_new_session=True, creationflags=flags, **settings
        )
        self._family.adopt(self.process.pid)
        if is_windows():
            resume(self.process.pid)

    def kill(self) -> None:
        self._family.kill()
        self.process.poll()

    stop = kill


def _command(words: object) -> list[str]:
    if isinstance(words, str | bytes) or not isinstance(words, Sequence) or not words:
        refuse(
            f"command={words!r} must be a list of the program and its arguments, such as "
            "['reactor', 'case.inp']. No shell reads it: for < use stdin=, and the output is kept."
        )
    command = [_absolute(word) if isinstance(word, os.PathLike) else str(word) for word in words]
    if os.path.dirname(command[0]):  # a bare name is looked up where it runs
        command[0] = _absolute(command[0])
    return command


def _exit_codes(codes: object) -> frozenset[int]:
    if isinstance(codes, str | bytes) or not isinstance(codes, Collection) or not len(codes):
        refuse(
            f"exit_codes={codes!r} must be a list of the codes on which the results are read, "
            "such as [0, 4]."
        )
    for code in codes:
        if isinstance(code, bool) or not isinstance(code, Integral) or code < 0:
            refuse(
                f"exit_codes holds {code!r}. Give whole numbers from 0 up, such as [0, 4]. A "
                "program that a signal kills has always failed."
            )
    return frozenset(map(int, codes))


def _absolute(path: str | os.PathLike[str]) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _inside(name: str | os.PathLike[str]) -> str:
    is_name = isinstance(name, str | os.PathLike) and Path(name).parts
    if not is_name or Path(name).anchor or ".." in Path(name).parts:
        refuse(f"{name!r} must name a file inside the trial's folder, such as 'case.out'.")
    return os.fspath(name)


def _template(path: str | os.PathLike[str]) -> str:
    """Its line ends, and bytes in other encodings than UTF-8, survive."""
    try:
        return Path(_absolute(path)).read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        refuse(f"cannot read the template {str(path)!r}: {error.strerror}. Give a file's path.")
