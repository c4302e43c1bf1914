"""External programs and long-lived sessions, with real processes."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import greybox_bo as gbo
from greybox_bo.simulators.parcel import Parcel
from tests.plants import reactor
from tests.support.processes import survivors, until

PYTHON = [sys.executable, "-S", "-c"]
POINT = {"T": 350.0, "tau": 5.0}

# It always leaves a helper running, and then does what its trial's number says.
MOODY = """
import json, os, subprocess, sys, time
helper = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(300)"], env={})
for pid in (os.getpid(), helper.pid):
    open(f"{pid}.pid", "w").close()
mood = sys.argv[1 + int(os.getcwd()[-4:])]
print("banner\\n" * 500 + f"feeling {mood}", file=sys.stderr, flush=True)
if mood == "hung":
    open("hung", "w").close()
    time.sleep(300)
if mood == "crashing":
    os._exit(9)
good = json.dumps({"conversion": json.load(open("inputs.json"))["tau"] / 20, "status": "ok"})
if mood != "silent":
    open("results.json", "w").write(good if mood == "good" else mood)
"""


def moody(folder, *moods):
    return gbo.ExternalProgram([*PYTHON, MOODY, *moods], folder=folder)


def test_a_hung_a_crashing_and_a_garbage_writing_program_fail_and_leave_nothing(tmp_path):
    reasons = {
        "good": "",
        "hung": "time limit of 1.5 s.*trial-0001.*feeling hung$",
        "crashing": "exit code 9.*trial-0002.*feeling crashing$",
        "@#!": "results.json holds no JSON object.*@#!",
        "silent": "wrote no results.json.*feeling silent$",
        '{"conversion": "****"}': r"trial-0005.*'conversion' is '\*\*\*\*'",
        '{"error": 1}': r"no value for \['conversion'\]",
        '{"conversion": NaN}': "'conversion' is nan",
    }
    study = gbo.Study(reactor(), seed=0)
    study.optimize(moody(tmp_path, *reasons), len(reasons), timeout=1.5)
    assert list(study.history.status) == ["complete"] + ["failed"] * 7
    for number, pattern in enumerate(reasons.values()):
        assert study.history.reason.str.contains(pattern)[number]
    assert max(map(len, study.history.reason)) < 500
    assert len(list(tmp_path.rglob("*.pid"))) == 16 and survivors(tmp_path) == []


@pytest.mark.parametrize("where", ["threads", "dask"], indirect=True)
def test_a_program_runs_on_workers_and_overwrites_no_folder(where, tmp_path):
    (earlier := tmp_path / "trial-0000").mkdir()
    code = "import os, sys\n"
    code += "print('oops' if os.getcwd()[-1] == '1' else 'conversion', '=', sys.argv[1])"
    program = gbo.ExternalProgram(
        [*PYTHON, code, "{{tau}}e-2"], folder=tmp_path, results="stdout.txt"
    )
    study = gbo.Study(reactor(), seed=0)
    study.optimize(program, 2, **where)
    good, garbage = study.trials
    assert good.y == {"conversion": pytest.approx(good.x["tau"] / 100)}
    assert garbage.status == "failed" and "trial-0001" in garbage.reason
    assert json.loads((tmp_path / "trial-0000-2" / "inputs.json").read_text()) == good.x
    assert list(earlier.iterdir()) == []


def test_ctrl_c_ends_a_hung_program_without_a_timeout(where, tmp_path):
    def interrupt():
        until(lambda: list(tmp_path.rglob("hung")))
        signal.raise_signal(signal.SIGINT)

    study = gbo.Study(reactor(), seed=0)
    with ThreadPoolExecutor() as user, pytest.raises(KeyboardInterrupt):
        user.submit(interrupt)
        study.optimize(Parcel(moody(tmp_path, "hung")), 1, **where)
    assert list(study.history.status) == ["pending"]
    until(lambda: not survivors(tmp_path))


def test_a_template_keeps_all_but_its_placeholders(tmp_path, caplog):
    rest = b"${HOME} $x {T} {{1,2},{3,4}} {{Tmp}} \\1 %s 25 \xb0C\r\n"
    (tmp_path / "t").write_bytes(b"{{fs.reactor.T}} {{ x[1]:8.2E }} {{{x[10]}}} " + rest)
    (tmp_path / "mesh").write_text("{{x[1]}}")
    program = gbo.ExternalProgram(
        [*PYTHON, "import sys; sys.stdout.buffer.write(sys.stdin.buffer.read())"],
        folder=tmp_path / "runs",
        templates={"in/case": tmp_path / "t"},
        files=[tmp_path / "mesh"],
        stdin="in/case",
        results=lambda folder: {n: (folder / n).read_bytes() for n in ("stdout.txt", "mesh")},
    )
    assert program({"fs.reactor.T": 0.1 + 0.2, "x[1]": 1500.0, "x[10]": 3}) == {
        "stdout.txt": b"0.30000000000000004 1.50E+03 {3} " + rest,
        "mesh": b"{{x[1]}}",
    }
    assert "['Tmp'] look like placeholders" in caplog.text


def test_a_value_is_one_argument_and_no_shell_reads_it(tmp_path):
    code = "import json, os, sys; print(json.dumps([*sys.argv[1:], os.environ['MODE']]))"
    program = gbo.ExternalProgram(
        [*PYTHON, code, "--name={{name}}"],
        folder=tmp_path,
        env={"MODE": "fast"},
        results=lambda folder: {"got": json.loads((folder / "stdout.txt").read_text())},
    )
    assert program({"name": "a b; $HOME > c"})["got"] == ["--name=a b; $HOME > c", "fast"]


def test_lines_of_results_give_their_last_value(tmp_path):
    code = r"print('start\nx[1] = 1\nx[1] = 1.5D+02\n fs.T: 3\nbad = 1\nbad = 0,5')"
    program = gbo.ExternalProgram([*PYTHON, code], folder=tmp_path, results="stdout.txt")
    assert program(POINT) == {"x[1]": 150, "fs.T": 3, "bad": "0,5"}


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_missing_program_blames_no_point(timeout, tmp_path):
    study = gbo.Study(reactor(), seed=0)
    program = gbo.ExternalProgram([tmp_path / "absent"], folder=tmp_path)
    with pytest.raises(gbo.SimulationError, match="cannot run.*absent"):
        study.optimize(program, 5, timeout=timeout)
    assert list(study.history.status) == ["pending"]


@pytest.mark.parametrize(
    "mistake, message",
    [
        ({"command": "reactor < case.inp"}, "must be a list"),
        ({"templates": {"case": "absent.inp"}}, "cannot read the template"),
        ({"templates": {"../case": __file__}}, "inside the trial's folder"),
        ({"files": ["absent.dat"]}, "absent.dat"),
        ({"exit_codes": 4}, "exit_codes=4 must be a list"),
        ({"exit_codes": "04"}, "must be a list"),
        ({"exit_codes": []}, "must be a list"),
        ({"exit_codes": [0, "4"]}, "holds '4'"),
        ({"exit_codes": [0, 1.5]}, "holds 1.5"),
        ({"exit_codes": [True]}, "holds True"),
        ({"exit_codes": [0, -9]}, "holds -9.*signal"),
    ],
)
def test_a_programs_mistakes_are_named_and_write_nothing(mistake, message, tmp_path):
    with pytest.raises(gbo.StudyError, match=message):
        gbo.ExternalProgram(**{"command": ["reactor"], "folder": tmp_path / "runs"} | mistake)
    assert list(tmp_path.iterdir()) == []


def mock_session(folder, moods=(), start_takes=0.0, **options):
    """Each session writes a diary. `moods` says what the runs do, in turn."""

    def note(diary, word):
        with diary.open("a") as file:
            print(word, os.getpid(), threading.get_ident(), file=file)

    def start():
        time.sleep(start_takes)
        note(diary := folder / f"{time.time_ns()}-{threading.get_ident()}.diary", "start")
        return diary

    def run(diary, x):
        turn = sum(path.read_text().count("run") for path in folder.glob("*.diary"))
        note(diary, "run")
        mood = moods[turn] if turn < len(moods) else "good"
        if mood == "raise":
            raise ConnectionError("the server is gone")
        if mood == "crash":
            os._exit(5)
        time.sleep(300 if mood == "hang" else 0.05)
        return None if mood == "diverge" else {"conversion": x["tau"] / 20}

    return gbo.SimulatorSession(start, run, lambda diary: note(diary, "stop"), **options)


def diaries(folder):
    """What each session did, all of it in one thread."""
    stories = []
    for path in sorted(folder.glob("*.diary")):
        words, threads = zip(*(s.split(" ", 1) for s in path.read_text().splitlines()), strict=True)
        assert len(set(threads)) == 1
        stories.append(" ".join(words))
    return stories


@pytest.mark.parametrize(
    "where, timeout",
    [("threads", None), ("pool", None), ("dask", None), ("pool", 60), ("dask", 60)],
    indirect=["where"],
)
def test_each_worker_starts_one_session_and_stops_it(where, timeout, tmp_path):
    study = gbo.Study(reactor(), seed=0)
    study.optimize(Parcel(mock_session(tmp_path)), 4, timeout=timeout, **where)
    stories = diaries(tmp_path)
    assert list(study.history.status) == ["complete"] * 4 and len(stories) <= where["workers"]
    assert all(story == f"start {'run ' * story.count('run')}stop" for story in stories)


def test_a_session_starts_anew_after_trouble_or_enough_runs(tmp_path):
    moods = ["diverge", "raise", "crash", "hang"]
    study = gbo.Study(reactor(), seed=0)
    study.optimize(mock_session(tmp_path, moods, restart_after=3), 8, timeout=1)
    assert list(study.history.status) == ["failed"] * 4 + ["complete"] * 4
    assert diaries(tmp_path) == [
        "start run run stop",
        "start run",
        "start run",
        "start run run run stop",
        "start run stop",
    ]


def test_a_sessions_start_has_its_own_time_limit(tmp_path):
    study = gbo.Study(reactor(), seed=0)
    with pytest.raises(gbo.SimulationError, match="start_timeout of 0.2 s"):
        study.optimize(mock_session(tmp_path, start_takes=300, start_timeout=0.2), 1, timeout=60)
    with pytest.raises(gbo.SimulationError, match="did not start: ZeroDivisionError"):
        study.optimize(gbo.SimulatorSession(lambda: 1 / 0, print), 1)
    study.optimize(mock_session(tmp_path, start_takes=1), 1, timeout=0.7)
    assert list(study.history.status) == ["complete"]


def test_a_time_out_ends_a_server_that_is_no_descendant(tmp_path):
    with subprocess.Popen([*PYTHON, "import time; time.sleep(60)"]) as server:
        pid = server.pid
        session = mock_session(tmp_path, ["hang"], process_id=lambda _: pid)
        gbo.Study(reactor(), seed=0).optimize(session, 1, timeout=0.3)
        assert server.poll() not in (None, 0)


def test_a_session_called_by_hand_is_stopped_again(tmp_path):
    assert mock_session(tmp_path)(POINT) == {"conversion": 0.25}
    assert diaries(tmp_path) == ["start run stop"]


def with_old_results(tmp_path, code, results):
    """The case folder holds a mesh, and the output of a run by hand."""
    (case := tmp_path / "case").mkdir()
    (case / "out.txt").write_text("conversion = 0.83\n")
    (case / "mesh").write_text("0.1")
    command = [*PYTHON, f"open('log', 'w').write('started'); {code}"]
    return gbo.ExternalProgram(command, folder=tmp_path / "runs", files=[case], results=results)


def read_with_the_mesh(folder):
    last = (folder / "case" / "out.txt").read_text().split()[-1]
    return {"conversion": float(last) + 0 * float((folder / "case" / "mesh").read_text())}


@pytest.mark.parametrize(
    "code, results",
    [
        ("pass", "case/out.txt"),
        ("open('case/out.txt', 'a').write('no licence')", "case/out.txt"),
        ("pass", read_with_the_mesh),
    ],
)
def test_a_result_file_that_this_run_did_not_write_is_no_result(code, results, tmp_path):
    program = with_old_results(tmp_path, code, results)
    if callable(results):
        os.utime(mesh := tmp_path / "case" / "mesh", (1e9, time.time()))
        if mesh.stat().st_atime != 1e9:
            pytest.skip("a time of access cannot be set here, as under Wine")
        if mesh.read_text() and mesh.stat().st_atime == 1e9:
            pytest.skip("this file system keeps no times of access")
    with pytest.raises(ChildProcessError, match="from before the run|holds no line"):
        program(POINT)


@pytest.mark.parametrize("results", ["case/out.txt", read_with_the_mesh])
@pytest.mark.parametrize("mode, value", [("w", 0.83), ("a", 0.5)])
def test_a_result_file_that_is_written_again_counts(mode, value, results, tmp_path):
    code = f"print('conversion = {value}', file=open('case/out.txt', '{mode}'))"
    assert with_old_results(tmp_path, code, results)(POINT) == {"conversion": value}


def ending_with(statement, folder, **options):
    code = f"import os; print('conversion = 0.5', flush=True); {statement}"
    return gbo.ExternalProgram([*PYTHON, code], folder=folder, results="stdout.txt", **options)


@pytest.mark.parametrize("timeout", [None, 30])
def test_results_are_read_on_the_listed_exit_codes_alone(timeout, tmp_path):
    program = ending_with("os._exit(int(os.getcwd()[-1]))", tmp_path, exit_codes=[1, 3])
    study = gbo.Study(reactor(), seed=0)
    study.optimize(program, 4, timeout=timeout)
    assert list(study.history.status) == ["failed", "complete", "failed", "complete"]
    assert study.trials[1].y == {"conversion": 0.5}
    assert "add 0 to exit_codes" in study.trials[0].reason
    assert "add 2 to exit_codes" in study.trials[2].reason


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_a_death_by_a_signal_fails_whatever_is_listed(tmp_path):
    program = ending_with("os.kill(os.getpid(), 9)", tmp_path, exit_codes=range(256))
    with pytest.raises(ChildProcessError, match=r"was killed by SIGKILL\. In"):
        program(POINT)


@pytest.mark.parametrize("is_stale", [False, True])
def test_a_listed_exit_code_excuses_no_missing_or_stale_results(is_stale, tmp_path):
    (old := tmp_path / "results.json").write_text('{"conversion": 0.5}')
    program = gbo.ExternalProgram(
        [*PYTHON, "raise SystemExit(4)"],
        folder=tmp_path / "runs",
        files=[old] if is_stale else [],
        exit_codes=[0, 4],
    )
    with pytest.raises(ChildProcessError, match="before the run" if is_stale else "wrote no"):
        program(POINT)
