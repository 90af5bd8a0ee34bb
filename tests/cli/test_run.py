import json
import shlex
import shutil
import signal
import sys
import textwrap
from pathlib import Path

import pytest

from convo.tape import FunctionReturned, load, open_store
from tests.fixtures import shop
from tests.support.tapes import output_of, start

RECORDED = """
    import sys
    from convo.tape import recorded

    @recorded
    def work(label):
        print("live", label, flush=True)
        return label
"""


def launch(*arguments):
    return start(sys.executable, "-m", "convo.cli", *arguments)


def finish(*arguments, typed=""):
    process = launch(*arguments)
    out, err = process.communicate(typed, timeout=120)
    return process.returncode, out, err


def script(*parts, name="job.py"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("".join(map(textwrap.dedent, parts)))
    return name


def hint(err):
    return shlex.split(err.rpartition(": convo ")[2])


def sessions():
    with open_store() as store:
        return {info.name: info.state for info in store.sessions()}


def test_a_script_runs_as_python_would_run_it():
    script("VALUE = 7", name="app/sibling.py")
    path = script(
        """
        import pickle, sys, sibling

        class Own:
            pass

        def typed(x: int): ...

        pickle.loads(pickle.dumps(Own()))
        print(__name__, __file__, sys.argv, sys.path[0], sibling.VALUE, typed.__annotations__)
        """,
        name="app/main.py",
    )
    arguments = [path, "--session", "its own", "--help", "--", "-x"]
    assert output_of(launch("run", *arguments)) == output_of(start(sys.executable, *arguments))


def test_import_autogen_gives_convo():
    path = script("import autogen, convo\nprint(autogen.ConversableAgent is convo.ConversableAgent)")
    assert output_of(launch("run", path)) == "True\n"


def test_ctrl_c_leaves_an_unnamed_session_that_the_printed_command_resumes():
    path = script(RECORDED, "work('one')\nprint('ready', flush=True)\nsys.stdin.read()\nwork(sys.argv[1])")
    process = launch("run", path, "two words")
    assert [process.stdout.readline() for _ in range(2)] == ["live one\n", "ready\n"]
    process.send_signal(signal.SIGINT)
    _, err = process.communicate()
    assert (process.returncode, list(sessions().values())) == (130, ["interrupted"])
    assert "Traceback" not in err
    assert output_of(launch(*hint(err))) == "ready\nlive two words\n"
    assert list(sessions().values()) == ["finished"]


def test_a_suspended_run_exits_with_75_and_goes_on_after_an_answer_even_in_another_store():
    shutil.copy(shop.__file__, "shop.py")
    status, _, err = finish("run", "--session", "shop", "--human", "suspend", "shop.py")
    assert (status, sessions()) == (75, {"shop": "waiting"})
    assert "convo answer --question" in err
    assert finish("answer", "shop", "-", typed="exit\r\n")[0] == 0
    output_of(launch("export", "shop", "-o", "shop.jsonl"))
    output_of(launch("import", "shop.jsonl", "--store", "other.db"))
    assert "Summary: Twelve." in output_of(launch(*hint(err)))
    assert "Summary: Twelve." in output_of(launch("run", "--store", "other.db", "-s", "shop", "shop.py"))
    assert Path("effects.log").read_text() == "price tea\n"


@pytest.mark.parametrize(
    ("ending", "status", "state"),
    [("sys.exit(0)", 0, "finished"), ("sys.exit(4)", 4, "failed"), ("sys.exit('why')", 1, "failed")],
)
def test_the_scripts_exit_status_is_kept(ending, status, state):
    assert finish("run", "-s", "a", script(RECORDED, ending))[0] == status
    assert sessions() == {"a": state}


def test_a_crash_shows_only_the_scripts_frames():
    status, _, err = finish("run", "-s", "a", script("def f():\n    1 / 0\nf()"))
    assert (status, sessions(), err.count('File "'), err.count('job.py"')) == (1, {"a": "failed"}, 2, 2)
    assert hint(err) == ["run", "--session", "a", "job.py"]


def test_a_script_that_cannot_start_neither_makes_nor_deletes_a_session():
    output_of(launch("run", "-s", "a", script("pass")))
    assert "absent.py cannot be read" in finish("run", "-s", "a", "--fresh", "absent.py")[2]
    assert "SyntaxError" in finish("run", script("def ("))[2]
    assert sessions() == {"a": "finished"}


def test_a_changed_program_is_refused_forked_or_started_afresh_as_asked():
    path = script(RECORDED, "work(sys.argv[1])")
    output_of(launch("run", "-s", "a", "--durable", path, "x"))
    assert output_of(launch("run", "-s", "a", "--strict", path, "x")) == ""
    status, out, err = finish("run", "-s", "a", path, "y")
    assert (status, out, "--on-diverge fork" in err, "Traceback" in err) == (1, "", True, False)
    assert output_of(launch("run", "-s", "a", "--on-diverge", "fork", path, "y")) == "live y\n"
    assert output_of(launch("run", "-s", "a", "--fresh", path, "z")) == "live z\n"
    assert set(sessions()) == {"a", "a-2"}


def test_threads_that_outlive_the_script_are_recorded_after_a_change_of_folder():
    rest = """
        import os, threading, time
        from concurrent.futures import ThreadPoolExecutor

        os.mkdir("elsewhere")
        os.chdir("elsewhere")
        pool = ThreadPoolExecutor()
        pool.submit(work, "pool").result()
        threading.Timer(0.3, work, ["late"]).start()
    """
    output_of(launch("run", "-s", "a", script(RECORDED, rest)))
    assert [step.value for step in load("a").of(FunctionReturned)] == ["pool", "late"]


def test_a_live_session_refuses_a_second_run_and_can_be_followed():
    path = script(RECORDED, "work('one')\nsys.stdin.read()\nwork('two')")
    first = launch("run", "-s", "a", path)
    first.stdout.readline()
    status, _, err = finish("run", "-s", "a", path)
    assert (status, len(err.splitlines()), f"process {first.pid}" in err) == (1, 1, True)
    follower = launch("show", "a", "--follow", "--json")
    lines = [follower.stdout.readline()]
    output_of(first)
    lines += follower.stdout.readlines()
    output_of(follower)
    assert [json.loads(line).get("value") for line in lines] == [None, "one", None, "two"]


OWN = "import convo\nwith convo.session('own') as run:\n    print(work('one'), run.name)"


def test_a_script_with_its_own_session_records_there_and_leaves_no_empty_one():
    status, out, err = finish("run", script(RECORDED, OWN))
    assert (status, out, "its own session, 'own'" in err) == (0, "live one\none own\n", True)
    assert sessions() == {"own": "finished"}


def test_the_command_may_name_the_scripts_own_session_or_a_fork_of_it():
    path = script(RECORDED, OWN)
    assert finish("run", "-s", "own", path)[:2] == (0, "live one\none own\n")
    assert finish("run", "-s", "own", "--strict", path)[:2] == (0, "one own\n")
    assert finish("fork", "own", "other", "--at", "1", "--content", "edited")[0] == 0
    assert finish("run", "-s", "other", path)[:2] == (0, "edited other\n")
    assert output_of(start(sys.executable, path)).strip() == "one own"


def test_a_fork_still_stands_for_the_scripts_session_without_its_parent_or_its_steps():
    path = script(RECORDED, OWN)
    output_of(start(sys.executable, path))
    finish("fork", "own", "a", "--at", "1", "--content", "edited")
    assert "convo run --session b job.py" in finish("fork", "a", "b", "--at", "1")[2]
    finish("delete", "a")
    assert finish("run", "-s", "b", path)[:2] == (0, "edited b\n")
    assert finish("run", "-s", "b", "--fresh", path)[:2] == (0, "live one\none b\n")
    assert finish("run", "-s", "b", path)[:2] == (0, "one b\n")


def test_a_fork_of_a_batchs_session_is_told_to_call_the_function():
    output_of(start(sys.executable, script(RECORDED, "import convo\nconvo.run_many(work, ['one'])")))
    (name,) = sessions()
    assert "Call the batch's function inside convo.session('x')" in finish("fork", name, "x", "--at", "1")[2]


@pytest.mark.parametrize("work", [OWN, "import convo\nconvo.run_many(work, ['one']).check()"])
def test_a_strict_run_keeps_the_scripts_own_sessions_from_running_live(work):
    open_store().create("outer", [], state="finished")
    status, out, _ = finish("run", "-s", "outer", "--strict", script(RECORDED, work))
    assert (status, out, sessions()) == (1, "", {"outer": "finished"})


@pytest.mark.parametrize("option", ["fresh", "replay"])
def test_a_strict_run_replays_a_batch_and_deletes_nothing(option):
    path = script(RECORDED, f"import convo\nprint(convo.run_many(work, ['one'], {option}=True).results)")
    assert finish("run", path)[:2] == (0, "live one\n['one']\n")
    open_store().create("outer", [], state="finished")
    before = sessions()
    assert finish("run", "-s", "outer", "--strict", path)[:2] == (0, "['one']\n")
    assert sessions() == before
