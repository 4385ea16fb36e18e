import pytest
import torch
from safetensors.torch import save_file

from mmdm import checkpoint
from mmdm.checkpoint import read_checkpoint, save_checkpoint
from mmdm.errors import ModelError


@pytest.fixture
def layer():
    torch.manual_seed(0)
    return torch.nn.Linear(30, 20)


@pytest.fixture
def path(tmp_path, layer):
    path = tmp_path / "new folder" / "modèle.safetensors"
    save_checkpoint(path, "prior", {"inputs": 30}, layer.state_dict(), info={"steps": 7})
    return path


def test_round_trip_builds_the_same_network(path, layer):
    read = read_checkpoint(path, ["prior", "paper"])
    assert (read.kind, read.info) == ("prior", {"steps": 7})
    restored = read.restore(lambda settings: torch.nn.Linear(settings["inputs"], 20))
    assert torch.equal(restored.weight, layer.weight)
    with pytest.raises(ModelError, match="do not fit"):
        read.restore(lambda settings: torch.nn.Linear(3, 20))


def test_half_is_smaller_and_comes_back_as_float32(path, layer):
    size = path.stat().st_size
    save_checkpoint(path, "prior", {}, layer.state_dict(), half=True)
    assert path.stat().st_size < 0.6 * size
    tensors = read_checkpoint(path, "prior").tensors
    torch.testing.assert_close(tensors["weight"], layer.weight, atol=1e-4, rtol=0)
    assert torch.equal(tensors["bias"], layer.bias)


def save_in_bfloat16(path):
    header = '{"format_version": 1, "kind": "prior", "settings": {}}'
    save_file({"a": torch.ones(1).bfloat16()}, path, {checkpoint.HEADER_KEY: header})


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda path: path.unlink(), "cannot read"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-4] + b"\xff" * 4), "not finite"),
        (lambda path: torch.save({"a": torch.ones(1)}, path), "pickled"),
        (lambda path: save_file({"a": torch.ones(1)}, path), "not the weights of an MMDM"),
        (save_in_bfloat16, "not a checkpoint"),
        (lambda path: save_checkpoint(path, "inbetween", {}, {}), "kind 'inbetween'"),
    ],
)
def test_bad_files_are_named_with_the_cause(path, corrupt, message):
    corrupt(path)
    with pytest.raises(ModelError, match=message) as caught:
        read_checkpoint(path, "prior")
    assert str(path) in str(caught.value)


def test_a_newer_format_asks_for_an_upgrade(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "FORMAT_VERSION", 0)
    with pytest.raises(ModelError, match="upgrade"):
        read_checkpoint(path, "prior")


def test_diverged_weights_do_not_replace_good_ones(path):
    before = path.read_bytes()
    with pytest.raises(ModelError, match="diverged"):
        save_checkpoint(path, "prior", {}, {"a": torch.tensor([float("nan")])})
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
