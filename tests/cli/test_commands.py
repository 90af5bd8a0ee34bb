import asyncio
import os
import pty
import shlex
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from convo import AssistantAgent, ScriptedModel, Suspended, UserProxyAgent, register_function
from convo.tape import (
    Annotation,
    FunctionReturned,
    ModelCall,
    Question,
    UnknownStep,
    UserStep,
    load,
    open_store,
    pending,
    session,
)
from tests.fixtures import shop
from tests.support import ROOT
from tests.support.store_fixtures import sql
from tests.support.tapes import AWKWARD, at, model_call, output_of, said, start

pytestmark = pytest.mark.usefixtures("location")


def create(name, steps, **fields):
    with open_store() as store:
        store.create(name, steps, **fields)


def test_list_gives_state_and_totals_and_never_shows_an_unknown_cost_as_zero(convo):
    create("priced", [model_call(0, "a", cost=0.00002)], state="finished")
    create("unpriced", [model_call(0, "a", cost=None)])
    _, unpriced, priced = convo("list").out.splitlines()
    assert unpriced.split()[:5] == ["unpriced", "interrupted", "1", "10", "unknown"]
    assert priced.split()[:5] == ["priced", "finished", "1", "10", "<$0.0001"]
    assert [item["cost"] for item in convo("list", "--json").json()] == [None, 0.00002]
    assert [item["name"] for item in convo("list", "--state", "finished", "--json").json()] == ["priced"]
    assert "$0" not in convo("show", "unpriced").out
    Path("foreign.yaml").write_text("steps: [{kind: assistant, content: Paid for elsewhere.}]")
    convo("import", "foreign.yaml")
    assert "cost unknown" in convo("show", "foreign").out


def test_commands_on_no_store_create_nothing(convo):
    assert "no sessions" in convo("list").err
    assert convo("list", "--json").json() == convo("pending", "--json").json() == []
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(
    "line", ["show x", "fork x --at 0", "diff x y", "delete x", "export x", "pending x", "answer x yes"]
)
def test_an_unknown_session_is_one_line_that_names_the_store(convo, line):
    result = convo(*line.split(), "--store", "other.db", status=1)
    assert result.out == ""
    (error,) = result.err.splitlines()
    assert "other.db has no session 'x'" in error
    assert list(Path().iterdir()) == []


def test_show_numbers_steps_indents_nested_chats_and_says_things_once(convo, waiting_shop):
    out = convo("show", "shop").out
    numbers = {step.content: step.index for step in waiting_shop.of(UserStep)}
    assert f"{numbers['What do four pots of tea cost?']:>4}  buyer → seller\n" in out
    assert f"{numbers['How much is tea?']:>4}      runner → clerk\n" in out
    for once in (
        'calls price({"item": "tea"})',
        "print(4 * 3)",
        "Code output: 12",
        "asks a person  (waiting)",
    ):
        assert out.count(once) == 1
    every = convo("show", "shop", "--all").out.splitlines()
    assert [int(line[:4]) for line in every[2:] if line[:4].strip()] == [step.index for step in waiting_shop]
    assert len(convo("show", "shop", "--json").json()["steps"]) == len(waiting_shop)


async def test_chats_that_ran_side_by_side_are_shown_one_after_the_other(convo):
    async def chat(name):
        async def answer(*_, **__):
            await asyncio.sleep(0.01)
            return True, f"said in {name}"

        other = shop.agent(f"{name}2")
        other.register_reply(lambda _: True, answer)
        await shop.agent(name).a_initiate_chat(other, message=f"said in {name}", max_turns=1)

    with session("both"):
        await asyncio.gather(chat("x"), chat("y"))
    assert [step.content[-1] for step in load("both") if step.kind in ("user", "assistant")] == list("xyxy")
    shown = [line[-1] for line in convo("show", "both").out.splitlines() if "said in" in line]
    assert shown == list("xxyy")


def test_show_gives_the_exact_prompt_of_a_call_or_of_its_message(convo, waiting_shop):
    call = waiting_shop.of(ModelCall)[-1]
    for index in (call.index, call.index + 1):
        shown = convo("show", "shop", "--prompt", index, "--json").json()
        assert (shown["messages"], shown["settings"]) == (
            waiting_shop.prompt(call),
            waiting_shop.settings(call),
        )
    assert "system\n    You are the seller." in convo("show", "shop", "--prompt", call.index).out
    assert "no recorded model call" in convo("show", "shop", "--prompt", 0, status=1).err
    assert "no step 999" in convo("show", "shop", "--prompt", 999, status=1).err


HOSTILE = AWKWARD + "\x1b]0;title\x07\rover\u202e [red]x[/red] [/bad]"


@pytest.fixture
def hostile():
    steps = [
        said(0, HOSTILE, HOSTILE, HOSTILE),
        model_call(1, HOSTILE).model_copy(update={"prompt": [0]}),
        at(2, UnknownStep(kind="odd\x1b[2J", field=HOSTILE)),
        at(3, FunctionReturned(value=[float("nan"), 10**5000])),
        at(4, Question(content=HOSTILE), agent=HOSTILE),
    ]
    create("a", steps, error=HOSTILE, annotations=[Annotation("a", {HOSTILE: 1}, "model", HOSTILE)])
    create("b", [said(0, "plain")])


@pytest.mark.parametrize(
    "line",
    [
        *("list", "list --json", "pending", "pending --json", "diff a b --all", "diff a b --json"),
        *("show a", "show a --all", "show a --json", "show a --prompt 1", "show a --follow"),
        *(f"export a -f {format}" for format in ("jsonl", "markdown", "tapeagents", "tapeagents-yaml")),
    ],
)
def test_no_control_character_on_a_tape_reaches_the_terminal(convo, hostile, line):
    out = convo(*line.split()).out
    assert "lone" in out
    assert not set(out) & set("\0\x07\r\x1b\x85\x9b\u202e")


def test_a_terminal_gets_our_colours_and_no_markup_from_the_tape(hostile):
    reader, terminal = pty.openpty()
    environment = {"TERM": "xterm", "NO_COLOR": "", "PYTHONIOENCODING": "ascii"}
    process = start(sys.executable, "-m", "convo", "show", "a", stdout=terminal, env=environment)
    os.close(terminal)
    out = b""
    with suppress(OSError), os.fdopen(reader, "rb", buffering=0) as stream:
        while chunk := stream.read(4096):
            out += chunk
    output_of(process)
    assert b"\x1b[1" in out
    assert b"[red]x[/red] [/bad]" in out
    assert b"\x1b]" not in out
    assert b"\x1b[2J" not in out


def test_show_prints_what_precedes_a_damaged_step_and_says_so(convo, location):
    create("a", [said(0, "first"), said(1, "second"), said(2, "third")])
    sql(location, "UPDATE {steps} SET body = replace(body, 'second', 'secund')")
    result = convo("show", "a", status=1)
    assert "first" in result.out
    assert "secund" not in result.out
    assert "checksum of step 1" in result.err


def test_the_command_that_pending_prints_answers_that_question(convo, location):
    name = "-it's a $name"
    create(name, [at(0, Question(content="One?")), at(1, Question(content="Two?", approval=True))])
    assert "several" in convo("answer", "--store", location, "--", name, "yes", status=1).err
    hint = convo("pending").out.splitlines()[-1].partition("convo ")[2]
    convo(*shlex.split(hint.replace("yes|no", "yes")))
    assert [item["prompt"] for item in convo("pending", "--json").json()] == ["One?"]
    with open_store() as store:
        assert store.answers(name) == {1: "yes"}


def test_fork_edits_a_copy_and_diff_shows_where_it_parts(convo, waiting_shop):
    Path("new.txt").write_bytes("Two pots?\r\nNo café.\r\n".encode("utf-16"))
    assert convo("fork", "shop", "--at", 1, "--content-file", "new.txt").out == "shop-2\n"
    assert load("shop-2")[-1].content == "Two pots?\nNo café."
    assert load("shop").steps == waiting_shop.steps
    assert "Forked from shop at step 1" in convo("show", "shop-2").out
    out = convo("diff", "shop", "shop-2").out
    assert "part at step 1" in out
    assert "-content: What do four pots of tea cost?\n+content: Two pots?" in out
    assert convo("diff", "shop", "shop-2", "--json", "--exit-code", status=3).json()["shared"] == 1
    assert "the same" in convo("diff", "shop", "shop", "--exit-code").out
    assert "already has" in convo("fork", "shop", "shop-2", "--at", 1, status=1).err


def test_delete_removes_nothing_if_a_name_is_wrong(convo):
    create("a", [])
    create("b", [])
    convo("delete", "a", "typo", status=1)
    assert len(convo("list", "--json").json()) == 2
    convo("delete", "a", "b", "a")
    assert convo("list", "--json").json() == []


def listed(convo, *words):
    return sorted(info["name"] for info in convo("list", "--json", *words).json())


def test_a_batch_is_listed_copied_and_deleted_by_a_pattern(convo):
    for name in ("batch/a", "batch/b", "other"):
        create(name, [])
    assert listed(convo, "batch/*") == ["batch/a", "batch/b"]
    convo("copy", "batch/*", "--to", "archive.db")
    assert listed(convo, "--store", "archive.db") == ["batch/a", "batch/b"]
    assert "typo/*" in convo("delete", "batch/*", "typo/*", status=1).err and len(listed(convo)) == 3
    convo("delete", "batch/*")
    assert listed(convo) == ["other"]


def test_list_shows_what_delete_would_take_when_a_name_looks_like_a_pattern(convo):
    for name in ("run[1]", "run1", "*"):
        create(name, [])
    assert listed(convo, "run[1]") == ["run[1]"]
    convo("delete", "run[1]")
    assert listed(convo) == ["*", "run1"]


def test_a_suspended_session_shows_as_answered_once_it_only_needs_running(convo):
    create("a", [at(0, Question(content="One?")), at(1, Question(content="Two?"))], state="waiting")
    assert "Go on with" not in convo("answer", "a", "x", "--question", 1).err
    assert (convo("list").out.split()[8], listed(convo, "--state", "answered")) == ("waiting", [])
    assert "Go on with: convo run" in convo("answer", "a", "y").err
    assert convo("list").out.split()[8] == "answered" and convo("show", "a").out.startswith("a: answered")
    assert listed(convo, "--state", "answered") == listed(convo, "--state", "waiting") == ["a"]
    assert convo("list", "--json").json()[0]["state"] == "waiting"


def test_export_and_import_move_a_session_between_stores(convo, waiting_shop):
    convo("export", "shop", "-o", "shop.jsonl")
    assert convo("export", "shop").out == Path("shop.jsonl").read_text(encoding="utf-8")
    assert convo("import", "shop.jsonl", "--session", "moved", "--store", "b.db").out == "moved\n"
    assert load("moved", store="b.db").steps == waiting_shop.steps
    assert "already has" in convo("import", "shop.jsonl", status=1).err
    assert "cannot be read" in convo("import", "absent.json", status=1).err


def test_copy_moves_what_it_can_and_a_second_run_skips_it(convo):
    create("a", [said(0, "x")])
    create("b", [said(0, "y")])
    some = convo("copy", "missing", "a", "--to", "other.db", status=1)
    assert (some.out, "no session 'missing'" in some.err) == ("a\n", True)
    assert convo("copy", "--all", "--to", "other.db").out == "b\n"
    assert load("b", store="other.db").steps == [said(0, "y")]
    assert "--all" in convo("copy", "--to", "other.db", status=1).err


def test_show_gives_team_retrieval_and_environment_steps_in_words(convo):
    convo("import", ROOT / "tests" / "fixtures" / "format-1-more.jsonl")
    shown = convo("show", "more").out
    texts = [line for step in load("more") for line in getattr(step, "content", "").splitlines()]
    assert len(texts) > 9 and all(text in shown for text in texts)
    assert "environment observed (reward 1, terminated)" in shown
    assert not any(field in shown for field in ("rated_layer", "sources", "span", "layers"))


@pytest.mark.parametrize(
    ("text", "runs"),
    [
        *((word, True) for word in ("y", " Yes! ", "OK.", "approve", "approved")),
        ("Yes please", False),
        ("", False),
    ],
)
def test_an_answer_and_the_page_say_what_became_of_an_approval(convo, text, runs):
    paid = []

    def pay() -> str:
        """Pay."""
        paid.append(1)
        return "Paid."

    def program():
        model = ScriptedModel([ScriptedModel.tool_call("pay"), "Done."])
        clerk, owner = AssistantAgent("clerk", llm_config=model), shop.agent("owner")
        register_function(pay, caller=clerk, executor=owner, approve=True)
        with session("bill", human="suspend"):
            owner.initiate_chat(clerk, message="Pay.", max_turns=2)

    with pytest.raises(Suspended):
        program()
    verdict = "Approved" if runs else "Refused"
    assert convo("answer", "bill", text).err.startswith(f"{verdict} question")
    program()
    assert bool(paid) == runs
    assert f"</b> {verdict.lower()}: " in convo("export", "bill", "-f", "html").out


async def test_a_live_run_at_a_question_is_listed_as_waiting(convo):
    async def program():
        async with session("live", human="wait"):
            await UserProxyAgent("me", code_execution_config=False).a_get_human_input("Well?")

    task = asyncio.create_task(program())
    while not pending() and not task.done():
        await asyncio.sleep(0.01)
    assert listed(convo, "--state", "waiting") == listed(convo, "--state", "running") == ["live"]
    assert convo("list").out.split()[8] == "waiting" and convo("show", "live").out.startswith("live: waiting")
    assert convo("list", "--json").json()[0]["state"] == "running"
    assert convo("answer", "live", "Fine.").err.startswith("Answered question")
    assert listed(convo, "--state", "waiting") == []
    await task


@pytest.mark.parametrize(
    "line",
    [
        *("show clasic", "show CLASSIC -f", "fork clasic --at 0", "diff classic clasic", "pending clasic"),
        *("answer clasic yes", "delete other clasic", "copy clasic --to b.db", "export clasic"),
        "export clasic -f sft",
    ],
)
def test_a_mistyped_name_gets_the_closest_one(convo, line):
    create("classic", [])
    create("other", [])
    assert convo(*line.split(), status=1).err.endswith(" Did you mean 'classic'?\n")


def test_no_name_is_suggested_unless_a_close_one_was_missed(convo):
    create("classic", [])
    create("classic-2", [])
    assert "Did you mean 'classic'?" in convo("list", "clasic").err
    assert "Did you mean" not in convo("list", "class*", "--state", "failed").err
    assert "Did you mean" not in convo("show", "zebra", status=1).err
    assert "Did you mean" not in convo("answer", "classic", "yes", status=1).err


def test_export_takes_md_and_says_when_a_suffix_has_no_format(convo, caplog):
    create("a", [said(0, "x")])
    assert convo("export", "a", "-f", "md").out == convo("export", "a", "-f", "markdown").out
    for words in ("a.jsonl", "a.MD", "bare", "a.txt -f jsonl"):
        convo("export", "a", "-o", *words.split())
    assert caplog.text == ""
    convo("export", "a", "-o", "a.pdf")
    assert "a.pdf holds JSON lines" in caplog.text
    assert Path("a.pdf").read_bytes() == Path("a.jsonl").read_bytes()


def test_export_says_that_a_pattern_needs_a_dataset_format(convo):
    create("job/1", [])
    assert "add --format sft" in convo("export", "job/*", "-o", "all.jsonl", status=1).err
    assert not Path("all.jsonl").exists()
    create("job/*", [said(0, "mine")])
    assert "mine" in convo("export", "job/*").out


@pytest.mark.parametrize(("format", "name"), [("md", "Markdown"), ("html", "HTML")])
def test_import_says_that_a_transcript_cannot_be_imported(convo, format, name):
    create("a", [said(0, "x: [y")])
    convo("export", "a", "-f", format, "-o", "out.txt")
    Path(f"notes.{format}").write_text("Some notes.")
    for file in ("out.txt", f"notes.{format}"):
        assert f"{file} is {name}, which cannot be imported" in convo("import", file, status=1).err
    convo("export", "a", "-f", "tapeagents-yaml", "-o", f"tape.{format}")
    assert convo("import", f"tape.{format}").out == "tape\n"


@pytest.mark.parametrize(
    "usage", ["export NAME...", "fork NAME [NEW_NAME]", "run SCRIPT [ARGS]...", "copy [NAME]..."]
)
def test_a_usage_line_shows_arguments_plainly(convo, usage):
    command, arguments = usage.split(" ", 1)
    assert convo(command, "--help").out.startswith(f"Usage: convo {command} [OPTIONS] {arguments}\n")
