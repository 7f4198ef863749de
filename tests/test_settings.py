import pytest

from rollout_worker.errors import BadInput
from rollout_worker.settings import load_settings


@pytest.fixture
def toml(tmp_path, monkeypatch):
    monkeypatch.setenv("ROLLOUT_CONFIG", str(tmp_path / "rollout.toml"))
    return tmp_path / "rollout.toml"


def test_variables_win_over_the_file_key_by_key(toml, monkeypatch):
    toml.write_text('port = 1\nprometheus_timeout = "3s"\n[stores.main]\ntype = "unleash"\ntoken = "old"')
    monkeypatch.setenv("ROLLOUT_PORT", "2")
    monkeypatch.setenv("ROLLOUT_STORES__MAIN__TOKEN", "new")
    settings = load_settings()
    assert (settings.port, settings.prometheus_timeout) == (2, 3)
    assert settings.stores == {"main": {"type": "unleash", "token": "new"}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('promethus_url = "hunter2"', "did you mean prometheus_url"),
        ('redis_url = "hunter2"', "ROLLOUT_REDIS_URL"),
        ('[tokens.oncall]\nsecret = "hunter2"\nrole = "read"', "at least 16"),
        ('[tokens.oncall]\nsecret = "hunter2hunter2hunter2"\nrole = "root"', "'operate'"),
        ("prometheus_timeout = 5", "5s or 5m"),
        ('redis_url = "sentinel://:hunter2@a;sentinel://b"', "Sentinel is not supported"),
        ('prometheus_url = "https://hunter2:12/34@prometheus"', "%-encoded"),
        ('server_url = "https://me:hunter2@rollout"', "ROLLOUT_TOKEN"),
        ('[proxy]\naddresses = "10.0.0.5, 0.0.0.0/0"\nuser_header = "X-User"', "would trust everyone"),
        ("port = ", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_and_no_value_is_shown(toml, text, cause):
    toml.write_text(text)
    with pytest.raises(BadInput, match=cause) as error:
        load_settings()
    assert "hunter2" not in str(error.value)


def test_the_port_variable_that_kubernetes_injects_is_ignored(monkeypatch):
    monkeypatch.setenv("ROLLOUT_PORT", "tcp://10.0.0.1:80")
    assert load_settings().port == 8321


def test_a_settings_file_that_was_asked_for_must_exist(toml):
    with pytest.raises(BadInput, match="cannot be read"):
        load_settings()


def test_limits_and_four_eyes_can_come_from_variables(monkeypatch):
    variables = {"SECRET": "s" * 16, "ROLE": "operate", "FLAGS": "pay-*, cart", "STORES": '["staging"]'}
    for name, value in variables.items():
        monkeypatch.setenv(f"ROLLOUT_TOKENS__CI__{name}", value)
    monkeypatch.setenv("ROLLOUT_STORES__BUILTIN__FOUR_EYES", "false")
    settings = load_settings()
    assert (settings.tokens["ci"].flags, settings.tokens["ci"].stores) == (("pay-*", "cart"), ("staging",))
    assert not settings.needs_four_eyes("builtin")


@pytest.mark.parametrize(
    ("name", "value"),
    [("TOKENS__CI__FLAG", "pay-*"), ("TOKENS__CI__FLAGS", "[]"), ("STORES__BUILTIN__FOUR_EYE", "true"),
     ("STORES__BUILTIN__FOUR_EYES", "sure")],
)  # fmt: skip
def test_a_slip_in_a_limit_is_an_error_and_not_a_missing_limit(monkeypatch, name, value):
    monkeypatch.setenv("ROLLOUT_TOKENS", '{"ci": {"secret": "0123456789abcdef", "role": "operate"}}')
    monkeypatch.setenv(f"ROLLOUT_{name}", value)
    with pytest.raises(BadInput, match=name.rpartition("__")[2].lower()):
        load_settings()
