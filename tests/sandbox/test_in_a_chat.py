import threading

import pytest

from convo import ConversableAgent, Limits, UserProxyAgent
from tests.sandbox.helpers import eventually


def proxy_for(config):
    return UserProxyAgent("proxy", human_input_mode="NEVER", code_execution_config=config)


def test_an_agent_replies_with_the_result_in_classics_form(make):
    message = {"role": "user", "content": '```json\n{"a": 1}\n```\r\n  ``` py\r\n  print(2 ** 64)\r\n  ```'}
    reply = proxy_for({"executor": make()}).generate_reply([message])
    assert reply == "exitcode: 0 (execution succeeded)\nCode output: 18446744073709551616\n"


@pytest.mark.parametrize("kind", ["local"])
def test_stopping_a_chat_ends_its_code(make, work):
    proxy = proxy_for({"executor": make()})
    writer = ConversableAgent("writer", llm_config=False, human_input_mode="NEVER")
    stop = threading.Event()
    threading.Thread(target=lambda: (eventually((work / "up").exists), stop.set())).start()
    result = writer.initiate_chat(
        proxy, message="```sh\necho so far; touch up; sleep 50\n```", limits=Limits(stop=stop), silent=True
    )
    (output,) = [step for step in result.tape if step.kind == "code_output"]
    assert output.exit_code == 130
    assert output.content.startswith("so far\n")


def test_editing_the_agents_own_options_keeps_the_codes_files():
    proxy = proxy_for({"use_docker": False})
    proxy.execute_code_blocks([("sh", "echo kept > a.txt")])
    proxy._code_execution_config["last_n_messages"] = 3
    assert proxy.execute_code_blocks([("sh", "cat a.txt; rm a.txt")]) == (0, "\nkept\n")
