"""Kill a process that is writing to a study or migrating it, and let several write at once.

Is anything lost? A call is acknowledged once it has returned. One that a kill cuts short may be
stored or not, but never in part.
"""

import itertools
import json
import logging
import multiprocessing
import os
import random
import shutil
import sqlite3
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import harness
from greybox_bo.store import file_format
from greybox_bo.store.database import Database

ASK_EVERY = 25  # trials; asking writes too, but takes far longer
LONGEST_LIFE = 0.15  # seconds, before the kill
KILLS_A_FILE = 5
MIGRATION_SHARE = 0.4  # of the kills
OLD_TRIALS = 300  # in a file of format 1
POLL = 1e-4  # seconds

FORMAT_1 = """
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE trials (
    number INTEGER PRIMARY KEY, status TEXT NOT NULL, x TEXT NOT NULL, y TEXT, reason TEXT NOT NULL,
    owner TEXT NOT NULL, revision INTEGER NOT NULL UNIQUE, changed_at TEXT NOT NULL
);
INSERT INTO settings VALUES ('decisions', '["x"]'), ('intermediates', '["y", "z"]'), ('seed', '0');
PRAGMA application_id = 0x4742424F;
PRAGMA user_version = 1;
"""


class Call(NamedTuple):
    """A call on the trial at `x`, and what that trial holds after it; see `_held`."""

    kind: str
    x: float
    status: str
    y: dict[str, float]
    has_returned: bool = True


def problem(factor: float = 1.0) -> gbo.Problem:
    """It has a condition, and a GP whose input is a state. Another `factor` moves that."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.feed, m.inlet = pyo.Param(initialize=1.0, mutable=True), pyo.Var()
    m.mixer = pyo.Constraint(expr=m.inlet == factor * m.feed * (1 + m.x))
    m.cost = pyo.Objective(expr=m.y + m.z)
    learned = [gbo.Intermediate(m.y, [m.inlet]), m.z]
    return gbo.Problem(m, [m.x], learned, conditions=[gbo.Decision(m.feed, earlier=1.0)])


def _calls(study: gbo.Study, rng: random.Random) -> Iterator[Call | None]:
    """Make calls for ever, and yield each before it is made; None for `ask`."""
    for i in itertools.count(1):
        x, feed = rng.random(), rng.choice([1.0, 1.5])
        if not i % ASK_EVERY:
            yield None
            # A hair off the suggestion, which may repeat, since `x` tells the trials apart.
            x = study.ask(given={"feed": feed})["x"] * (1 - 1e-12) + 1e-12 * x
        y = {"y": x * x, "z": 1 - x}
        point, rest = {"x": x, "feed": feed}, {"feed": feed}
        if rng.random() < 0.5:
            rest |= {"z_std": 1e-3, "hot spot": 2 * x}
            yield Call("tell", x, "complete", y | rest)
            trial = study.tell(point, y | {"hot spot": 2 * x}, std={"z": 1e-3})
        else:
            yield Call("partial tell", x, "pending", {"y": y["y"]} | rest)
            trial = study.tell(point, {"y": y["y"]}, partial=True)
            yield Call("partial tell", x, "complete", y | rest)
            study.tell({"x": x}, {"z": y["z"]}, trial=trial, partial=True)
        if rng.random() < 0.4:
            y = {name: value + 1e-3 for name, value in y.items()}
            yield Call("amend", x, "complete", y | rest)
            study.amend(trial, y=y)
        if rng.random() < 0.3:
            yield Call("retract", x, "retracted", y | rest)
            study.retract(trial)


def write(path: Path, seed: int, count: int | None, channel: Any) -> None:
    """Announce each call before it is made. The next message acknowledges it."""
    logging.disable(logging.WARNING)
    declared = problem()
    channel.send("ready")
    channel.recv()
    study = gbo.Study(declared, gbo.BOIS(candidates=20, starts=0), storage=path)
    announced = itertools.count()
    for call in _calls(study, random.Random(seed)):
        channel.send(call and tuple(call))
        if call and next(announced) == count:
            return


def quick_context() -> Any:
    """Its processes start with the package imported where they can, or each start takes seconds."""
    context = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
    context.set_forkserver_preload([__name__, "greybox_bo.study.study"])
    return context


def _start(path: Path, seed: int, count: int | None) -> tuple[Any, Any]:
    context = quick_context()
    ours, theirs = context.Pipe()
    process = context.Process(target=write, args=(path, seed, count, theirs))
    process.start()
    theirs.close()
    ours.recv()
    return process, ours


def _heard(process: Any, channel: Any, earlier: list[Any]) -> list[Call]:
    """All calls of a writer that has ended. The last was only announced."""
    messages = list(earlier)
    try:
        while True:
            messages.append(channel.recv())
    except (EOFError, OSError):
        process.join()
    if process.exitcode == 1:
        raise RuntimeError("a writer raised an error")
    last = len(messages) - 1
    return [Call(*sent[:-1], i < last) for i, sent in enumerate(messages) if sent]


def _held(trial: gbo.Trial) -> dict[str, Any]:
    """Its results, their errors, and its feed."""
    stds = {f"{name}_std": std for name, std in trial.std.items()}
    return trial.y | stds | trial.others | {"feed": trial.x["feed"]}


def count_lost(path: Path, calls: list[Call]) -> int:
    """The acknowledged calls whose trial is not as they left it, or whose values are gone.

    Its inputs count too: under a changed model, each complete trial must be of another plant.
    """
    logging.disable(logging.WARNING)
    try:
        return _count_lost(path, calls)
    finally:
        logging.disable(logging.NOTSET)


def _count_lost(path: Path, calls: list[Call]) -> int:
    with gbo.Study(problem(), storage=path) as study:
        trials, corrections = study.trials, study.corrections
    with gbo.Study(problem(factor=2.0), storage=path) as study:
        unnoticed = {t.x["x"] for t in study.trials if t.feasible}
    stored = {t.x["x"]: (t.status, _held(t)) for t in trials if t.x["x"] not in unnoticed}
    amended = {(trials[c.trial].x["x"], c.name, c.before) for c in corrections.itertuples()}
    allowed: dict[float, list[Any]] = {}
    for call in calls:
        before = [] if call.has_returned else allowed.get(call.x, [])
        allowed[call.x] = [*before, (call.status, call.y)]

    def is_kept(call: Call) -> bool:
        return stored.get(call.x) in allowed[call.x] and all(
            stored[call.x][1].get(name) == value or (call.x, name, value) in amended
            for name, value in call.y.items()
        )

    return sum(not is_kept(call) for call in calls if call.has_returned)


def _acknowledged(calls: list[Call]) -> Counter[str]:
    return Counter(call.kind for call in calls if call.has_returned)


def _kill_writer(path: Path, seed: int, life: float, once_open: bool) -> list[Call]:
    process, channel = _start(path, seed, None)
    channel.send("go")
    earlier = [channel.recv(), channel.recv()] if once_open else []
    time.sleep(life)
    process.kill()
    return _heard(process, channel, earlier)


def kill_writers(folder: Path, kills: int) -> tuple[Counter[str], int]:
    """Calls acknowledged, by kind, and lost. A file's first kill may come as it is made."""
    rng, acknowledged, lost = random.Random(0), Counter[str](), 0
    for first in range(0, kills, KILLS_A_FILE):
        path, calls = folder / f"killed-{first}.db", []
        for kill in range(first, min(first + KILLS_A_FILE, kills)):
            calls += _kill_writer(path, kill, rng.uniform(0, LONGEST_LIFE), kill > first)
        acknowledged, lost = acknowledged + _acknowledged(calls), lost + count_lost(path, calls)
    return acknowledged, lost


def kill_repeatedly(folder: Path, kills: int) -> tuple[int, int]:
    """Calls acknowledged and lost."""
    acknowledged, lost = kill_writers(folder, kills)
    return acknowledged.total(), lost


def write_format_1(path: Path) -> list[Call]:
    """A file as the first release wrote it, and what its trials hold."""
    rng, calls = random.Random("old"), []
    with closing(sqlite3.connect(path)) as db, db:
        db.executescript(FORMAT_1)
        for i in range(OLD_TRIALS):
            x = rng.random()
            status, y = rng.choices(
                [("complete", {"y": x * x, "z": 1 - x}), ("pending", {"y": x * x}), ("failed", {})],
                weights=[18, 1, 1],
            )[0]
            db.execute(
                "INSERT INTO trials VALUES (?, ?, ?, ?, '', '', ?, '2026-01-01T00:00:00+00:00')",
                (i, status, json.dumps({"x": x}), json.dumps(y) if y else None, i + 1),
            )
            calls.append(Call("old", x, status, y | {"feed": 1.0}))
    return calls


def write_format_2(path: Path) -> list[Call]:
    """The same trials as the second release kept them."""
    calls = write_format_1(path)
    with closing(Database(path)) as db, db.writing():
        file_format.migrate(db, {})
        db.query("PRAGMA user_version = 2")
    return calls


def _journal(path: Path) -> Path:
    """SQLite's rollback journal, which exists from a transaction's first write to its commit."""
    return path.with_name(f"{path.name}-journal")


def _start_migration(path: Path, seed: int, count: int | None) -> tuple[Any, Any]:
    """Returns at the migration's first write, or once that has been missed."""
    process, channel = _start(path, seed, count)
    channel.send("go")
    while not _journal(path).exists() and not channel.poll():
        time.sleep(POLL)
    return process, channel


def _writing_time(old: Path) -> float:
    """The median seconds for which a migration has a journal."""
    seconds = []
    for seed in range(3):
        path = Path(shutil.copy(old, old.with_name(f"timed-{seed}-{old.name}")))
        writer, start = _start_migration(path, seed, 0), time.perf_counter()
        while _journal(path).exists():
            time.sleep(POLL)
        seconds.append(time.perf_counter() - start)
        _heard(*writer, [])
    return sorted(seconds)[1]


def _content(path: Path) -> tuple[int, list[str]]:
    """The format and all rows. It reads a copy, and leaves the recovery of the file to a study."""
    with tempfile.TemporaryDirectory() as folder:
        for file in filter(Path.exists, (path, _journal(path))):
            shutil.copy(file, folder)
        with closing(sqlite3.connect(Path(folder, path.name))) as db:
            return db.execute("PRAGMA user_version").fetchone()[0], list(db.iterdump())


def kill_migrations(folder: Path, kills: int, version: int = 1) -> Counter[str]:
    """Kill the migration of new copies of a file of this format: at random, or as the file grows.

    It counts the kills that came "during" the migration, which leave a journal and that format;
    those among them that found the file itself "half-written"; the files "damaged", which are
    neither the old one nor in format 3; and the calls "acknowledged" and "lost", old trials
    included.
    """
    old, rng, counts = folder / f"format-{version}.db", random.Random(0), Counter[str]()
    trials = {1: write_format_1, 2: write_format_2}[version](old)
    duration, original, size = _writing_time(old), _content(old), old.stat().st_size
    for kill in range(kills):
        path = Path(shutil.copy(old, folder / f"migrated-{kill}.db"))
        process, channel = _start_migration(path, kill, None)
        if kill % 2:
            time.sleep(rng.uniform(0, duration))
        else:  # the commit is too brief to be hit by chance
            while path.stat().st_size == size and not channel.poll():
                time.sleep(POLL)
        process.kill()
        calls, content = trials + _heard(process, channel, []), _content(path)
        is_during = content[0] == version and _journal(path).exists()
        counts["during"] += is_during
        counts["half-written"] += is_during and path.read_bytes() != old.read_bytes()
        counts["damaged"] += content[0] != 3 and content != original
        counts["acknowledged"] += _acknowledged(calls).total()
        counts["lost"] += count_lost(path, calls)
        path.unlink()
    return counts


def write_at_once(folder: Path, processes: int, each: int) -> tuple[int, int]:
    """Calls acknowledged and lost, when all processes also create the file together."""
    path = folder / "shared.db"
    writers = [_start(path, seed, each) for seed in range(processes)]
    for _, channel in writers:
        channel.send("go")
    calls = [call for writer in writers for call in _heard(*writer, [])]
    return _acknowledged(calls).total(), count_lost(path, calls)


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def experiment(kind: str, count: int) -> str:
    """A line on what came of so many kills, or calls."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if kind == "writer":
            acknowledged, lost = kill_writers(folder, count)
            calls = f"{acknowledged.total()} calls acknowledged ({_listed(acknowledged)})"
            return f"{count} kills of a writer: {calls}, {lost} lost"
        if kind == "together":
            told, lost = write_at_once(folder, 4, count)
            return f"4 processes at once: {told} acknowledged, {lost} lost"
        counts = _listed(kill_migrations(folder, count, int(kind[-1])))
        return f"{count} kills of a migration from {kind}: {counts}"


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--kills", type=int, default=100)
    arguments = parser.parse_args()
    kills = 10 if arguments.quick else arguments.kills
    each = round(MIGRATION_SHARE * kills / 2)
    jobs = [("writer", kills - 2 * each), ("format 1", each), ("format 2", each), ("together", 100)]
    out = harness.folder(arguments, "crashes")
    print(*harness.run_jobs(experiment, jobs, out, arguments.jobs).values(), sep="\n")


if __name__ == "__main__":
    main()
