import json
import sys
from pathlib import Path

import pytest

import convo
from samples.distill.__main__ import hold_chats, main
from samples.distill.desk import converse, judge
from samples.distill.tasks import CITIES, PHRASINGS, SPLITS, Task, make_tasks
from samples.distill.teacher import choose_teacher

call = convo.ScriptedModel.tool_call


def test_no_value_or_phrasing_is_in_two_splits():
    for name in PHRASINGS:
        phrasings = [text for split in SPLITS for text in PHRASINGS[name][split]]
        assert len(set(phrasings)) == len(phrasings)
    values = [
        {value for task in make_tasks(split, 300) for value in task.arguments.values()}
        | {city.strip() for city in CITIES[split].split(",")}
        for split in SPLITS
    ]
    assert len(set().union(*values)) == sum(map(len, values))


@pytest.mark.parametrize(
    ("replies", "verdict"),
    [
        ([call("multiply", a=120, b=11), "120 times 11 is 1,320."], (True, True)),
        ([call("multiply", a=120, b=11), "It is 1320 or 1321."], (True, False)),
        ([call("multiply", a=120, b=11), "It is 13200."], (True, False)),
        ([call("multiply", a=12, b=110), "It is 1320."], (False, True)),
        (["It is 1320."], (False, True)),
    ],
)
def test_the_checker_wants_the_right_call_and_the_right_answer(replies, verdict):
    task = Task("What is 120 times 11?", "multiply", {"a": 120, "b": 11})
    found = judge(task, converse(task, convo.ScriptedModel(replies)))
    assert (found["right_call"], found["right_answer"], found["good"]) == (*verdict, all(verdict))


def test_a_configured_model_is_the_teacher(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "none")
    monkeypatch.setenv("CONVO_MODEL", "mine")
    assert choose_teacher() == ({"config_list": [{"model": "mine"}]}, "the model mine")


def test_the_whole_loop_runs_and_labels_its_rule_based_teacher(tiny, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", f"distill --base {tiny} --output d --conversations 4 --tasks 1".split())
    main()
    assert "Teacher: rule-based" in capsys.readouterr().out
    record, results = (
        json.loads(Path("d", name).read_text()) for name in ("student/training.json", "results.json")
    )
    assert record["data"]["made_by"] == {"rule-based-teacher": 8}
    assert results["base"] == {"right_call": 0, "right_answer": 0, "good": 0}
    monkeypatch.setattr(sys, "argv", [*sys.argv, "--conversations", "5"])
    with pytest.raises(SystemExit, match=r"differs in: [^.]*\. To start again, give another --output\.$"):
        main()


def test_a_model_is_not_credited_with_the_rule_based_teachers_chats(mock_provider, monkeypatch):
    hold_chats("teacher", make_tasks("train", 1), choose_teacher()[0], Path("d/tapes.db"))
    for name, value in mock_provider.env().items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys, "argv", ["distill", "--output=d", "--conversations=1", "--base=./absent"])
    with pytest.raises(SystemExit, match=r"another teacher, rule-based-teacher.*another --output"):
        main()
