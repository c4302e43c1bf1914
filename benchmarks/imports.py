"""How the time to import a table, and to reopen its study, grows from 500 trials to 5000."""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import greybox_bo as gbo
from benchmarks import harness, scale

SIZES, REPEATS = (500, 5000), 3
UNITS, STAGES = 5, 20
TASKS = ("import", "reopen and read `history`", "import the same table again")


def write_table(path: Path, rows: int) -> None:
    names = [f"x[{i}]" for i in range(scale.DECISIONS)]
    points = np.random.default_rng(0).random((rows, len(names))).round(4)
    runs = [dict(zip(names, point, strict=True)) for point in points]
    pd.DataFrame([x | scale.recoveries(x, UNITS) for x in runs]).round(4).to_csv(path, index=False)


def measure(rows: int) -> list[float]:
    """CPU seconds of each task. Declaring the problem, which is the same for both, is left out."""
    first, second = (scale.plant(UNITS, STAGES, coupled=False) for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        table, file = Path(folder, "runs.csv"), Path(folder, "study.db")
        write_table(table, rows)
        with gbo.Study(first, storage=file) as study:
            clock = [time.process_time()]
            assert len(study.tell_table(table)) == rows
            clock.append(time.process_time())
        with gbo.Study(second, storage=file) as study:
            assert len(study.history) == rows
            clock.append(time.process_time())
            assert study.tell_table(table) == []
            clock.append(time.process_time())
    return np.diff(clock).tolist()


def both_sizes(repeat: int, few: int, many: int) -> list[list[float]]:
    logging.disable(logging.WARNING)
    measure(10)  # loads the modules
    return [measure(few), measure(many)]


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    sizes = [size // 10 for size in SIZES] if arguments.quick else SIZES
    jobs = [(repeat, *sizes) for repeat in range(REPEATS)]
    results = harness.run_jobs(
        both_sizes, jobs, harness.folder(arguments, "imports"), arguments.jobs
    )
    few, many = np.median(list(results.values()), axis=0)
    rows = [
        [task, f"{a:.2f}", f"{b:.2f}", f"{b / a:.1f}"]
        for task, a, b in zip(TASKS, few, many, strict=True)
    ]
    print(harness.markdown(["CPU s", *(f"{n} trials" for n in sizes), "ratio"], rows))


if __name__ == "__main__":
    main()
