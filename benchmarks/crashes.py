"""Kill a process that is writing to a study, and let several write at once. Is anything lost?"""

import argparse
import itertools
import multiprocessing
import os
import random
import tempfile
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import greybox_bo as gbo

ASK_EVERY = 25  # tells; asking writes too, but takes far longer
LONGEST_LIFE = 0.15  # seconds, before the kill


def problem() -> gbo.Problem:
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=m.y)
    return gbo.Problem(m, [m.x], [m.y])


def write(path: Path, seed: int, count: int | None, channel: Any) -> None:
    """Tell observations, and acknowledge each once `tell` has returned."""
    channel.send("ready")
    channel.recv()
    study, rng = (
        gbo.Study(problem(), gbo.BOIS(candidates=20, starts=0), storage=path),
        random.Random(seed),
    )
    for i in itertools.islice(itertools.count(1), count):
        x = rng.random() if i % ASK_EVERY else study.ask()["x"]
        study.tell({"x": x}, {"y": x * x})
        channel.send((x, x * x))


def _start(path: Path, seed: int, count: int | None) -> tuple[Any, Any]:
    context = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
    context.set_forkserver_preload(["greybox_bo"])  # or each start takes seconds
    ours, theirs = context.Pipe()
    process = context.Process(target=write, args=(path, seed, count, theirs))
    process.start()
    theirs.close()
    ours.recv()
    return process, ours


def _acknowledged(process: Any, channel: Any) -> list[tuple[float, float]]:
    heard = []
    try:
        while True:
            heard.append(channel.recv())
    except (EOFError, OSError):
        process.join()
    return heard


def _missing(path: Path, heard: list[tuple[float, float]]) -> int:
    history = gbo.Study(problem(), storage=path).history
    return len(set(heard) - set(zip(history.x, history.y, strict=True)))


def kill_repeatedly(folder: Path, kills: int) -> tuple[int, int]:
    """Observations acknowledged and lost. Each file takes five kills, the first as it is made."""
    rng, total, lost = random.Random(0), 0, 0
    heard: dict[Path, list[tuple[float, float]]] = {}
    for kill in range(kills):
        path = folder / f"killed-{kill // 5}.db"
        process, channel = _start(path, kill, None)
        channel.send("go")
        new = [channel.recv()] if kill % 5 else []
        time.sleep(rng.uniform(0, LONGEST_LIFE))
        process.kill()
        heard.setdefault(path, []).extend(new + _acknowledged(process, channel))
    for path, observations in heard.items():
        total, lost = total + len(observations), lost + _missing(path, observations)
    return total, lost


def write_at_once(folder: Path, processes: int, each: int) -> tuple[int, int]:
    """Observations acknowledged and lost, when all processes also create the file together."""
    path = folder / "shared.db"
    writers = [_start(path, seed, each) for seed in range(processes)]
    for _, channel in writers:
        channel.send("go")
    heard = [observation for writer in writers for observation in _acknowledged(*writer)]
    return len(heard), _missing(path, heard)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    kills = parser.parse_args().kills
    with tempfile.TemporaryDirectory() as folder:
        print(
            "{} kills: {} acknowledged, {} lost".format(
                kills, *kill_repeatedly(Path(folder), kills)
            )
        )
        print(
            "4 processes at once: {} acknowledged, {} lost".format(
                *write_at_once(Path(folder), 4, 100)
            )
        )


if __name__ == "__main__":
    main()
