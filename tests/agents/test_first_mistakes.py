"""What a newcomer's first mistakes look like."""

import asyncio
import traceback

import pytest

import convo


def pair(**assistant):
    user = convo.ConversableAgent("user", human_input_mode="NEVER", default_auto_reply="Go on.")
    return user, convo.AssistantAgent("bot", **assistant)


def functions_in(error):
    return [frame.name for frame in traceback.extract_tb(error.__traceback__)]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_an_expected_error_shows_the_programs_frames_and_not_convos(mock_provider, asynchronous):
    def my_reply(agent, messages, sender, config):
        return agent.generate_oai_reply(messages)

    mock_provider.fail(401)
    user, bot = pair(llm_config=mock_provider.llm_config())
    bot.register_reply(user, my_reply)
    with pytest.raises(convo.ModelError) as caught:
        asyncio.run(user.a_initiate_chat(bot, message="Hi")) if asynchronous else user.initiate_chat(
            bot, message="Hi"
        )
    names = functions_in(caught.value)
    assert names[-1] == "my_reply" and "receive" not in names


def test_an_unexpected_error_keeps_every_frame():
    user, bot = pair()
    bot.register_reply(user, lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        user.initiate_chat(bot, message="Hi")
    assert "receive" in functions_in(caught.value)


def test_ctrl_c_says_how_to_resume():
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    user, bot = pair()
    bot.register_reply(user, interrupt)
    with pytest.raises(KeyboardInterrupt) as caught, convo.session("talk"):
        user.initiate_chat(bot, message="Hi")
    assert "Run it again to resume" in caught.value.__notes__[0]


@pytest.mark.parametrize(("assistant", "notices"), [({}, 1), ({"llm_config": False}, 0)])
def test_an_assistant_that_was_given_no_model_says_so_once(caplog, assistant, notices):
    user, bot = pair(**assistant)
    user.initiate_chat(bot, message="Hi", max_turns=3)
    assert caplog.text.count("'bot' has no model") == notices


@pytest.mark.parametrize(
    ("slip", "meant"), [("apikey", "api_key"), ("openai_api_key", "api_key"), ("baseURL", "base_url")]
)
def test_a_misspelt_connection_setting_is_named_without_its_value(caplog, slip, meant):
    pair(llm_config={"model": "gpt-4o", slip: "sk-private-0123456789", "prompt_cache_key": "k"})
    (notice,) = caplog.messages
    assert f"{slip!r}" in notice and f"Did you mean {meant!r}?" in notice and "sk-private" not in notice
