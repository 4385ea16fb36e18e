import pytest

from mocap.errors import MocapError
from mocap.pipeline.config import load_settings, make_request, presets
from mocap.pipeline.history import History
from mocap.pipeline.inputs import KEYPOINTS, Input
from mocap.pipeline.settings import resolve


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "my.toml").write_text(text, encoding)
        return tmp_path / "my.toml"

    return write


def test_flags_override_tables_and_tables_the_common_options(config):
    path = config("seed = 1\npeople = 3\nfps = 50\n[refine]\nseed = 2\n[mask]\nomega = 2")
    settings = load_settings(path, people=4)
    assert (settings.complete.seed, settings.refine.seed) == (1, 2)
    assert (settings.detect.people, settings.match.people) == (4, 4)
    assert (settings.source.fps, settings.mask.omega) == (50, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_paths_are_relative_to_the_file_however_it_is_saved(config, tmp_path, encoding):
    (tmp_path / "é.toml").touch()
    settings = load_settings(config("calib = 'é.toml'\r\ncameras = [1, 'b']", encoding))
    assert settings.take.calib == str(tmp_path / "é.toml")
    assert settings.take.cameras == ("1", "b")


def test_every_problem_of_a_file_is_listed_at_once(config):
    text = "peple = 2\nomega = 1\nckpt = 'gone'\n[match]\npeople = true\nfps = 1\n[smooth]\na = 1"
    with pytest.raises(MocapError) as raised:
        load_settings(config(text))
    for part in (
        "my.toml",
        "did you mean people?",
        "belongs under [mask]",
        "does not exist",
        "[match] people is True",
        "belongs above the first table",
        "no table [smooth]",
    ):
        assert part in str(raised.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [("fps = 29,97", "not valid TOML"), ("fps = nan", "`fps=`"), ("cameras = ','", "no camera")],
)
def test_bad_values_are_refused(config, text, message):
    with pytest.raises(MocapError, match=message):
        load_settings(config(text))


def test_each_preset_changes_something():
    assert load_settings("classical").refine.method == "classical"
    assert all(load_settings(name) != load_settings() for name in presets())
    with pytest.raises(MocapError, match=r"nor a preset.*classical"):
        load_settings("clasical")


@pytest.fixture
def after(tmp_path):
    """The settings after some commands, each given as (name, options) or with an input too."""

    def settings(*commands):
        history = History()
        for name, options, *path in commands:
            source = Input(KEYPOINTS, tmp_path / path[0]) if path else None
            history = history.with_request(make_request(name, None, options), source)
        return resolve(history.requests)

    return settings


def test_an_option_applies_to_later_commands(after):
    settings = after(("detect", {"people": 2, "seed": 5}, "a"), ("complete", {}))
    assert (settings.match.people, settings.complete.seed) == (2, 5)


def test_a_later_commands_choice_leaves_earlier_stages_alone(after):
    settings = after(("detect", {}, "a"), ("refine", {"people": 1, "cameras": "1,2", "seed": 5}))
    assert (settings.detect.people, settings.source.cameras) == (None, None)
    assert (settings.match.people, settings.take.cameras) == (1, ("1", "2"))
    assert (settings.complete.seed, settings.refine.seed) == (0, 5)


def test_a_repeated_command_drops_its_choices_and_keeps_the_take_options(after):
    settings = after(("match", {"people": 1, "up": "y"}), ("match", {}), ("match", {}))
    assert (settings.match.people, settings.take.up) == (None, "y")
    assert after(("run", {"up": "y"}, "a"), ("run", {}, "a")).take.up is None


def test_another_input_clears_the_history(after):
    earlier = ("import", {}, "a"), ("match", {"up": "y"})
    assert after(*earlier, ("run", {}, "a")).take.up == "y"
    assert after(*earlier, ("run", {}, "b")).take.up is None


def test_a_checkpoint_implies_the_mmdm_method(after):
    settings = after(("run", {"method": "classical"}, "a"), ("complete", {"ckpt": __file__}))
    assert settings.complete.method == "mmdm"


def test_a_deeply_nested_file_is_refused_in_one_line(tmp_path):
    (tmp_path / "a.toml").write_text("cameras = " + "[" * 5000 + "]" * 5000)
    with pytest.raises(MocapError, match=r"a\.toml is nested too deeply"):
        load_settings(tmp_path / "a.toml")
