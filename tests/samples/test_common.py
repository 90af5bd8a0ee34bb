from tests.support.samples import run


def test_advice_about_a_session_names_the_samples_own_option(mock_provider):
    mock_provider.script(["Hello."])
    run("demo", "Say hello", "--session", "s", mock=mock_provider)
    replayed = run("demo", "Say hello", "--session", "s", mock=mock_provider)
    changed = run("demo", "Say goodbye", "--session", "s", mock=mock_provider, status=1)
    assert "already finished" in replayed and "add --fresh." in replayed
    assert "+content: Say goodbye" in changed and "start again with --fresh" in changed
    assert "fresh=True" not in replayed + changed
