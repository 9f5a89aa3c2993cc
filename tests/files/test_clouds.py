"""Clouds from arrays."""

import os

import numpy as np
import pytest
import torch

from torchmv._files import read_cloud

CLOUD = np.arange(6.0).reshape(3, 2)


@pytest.mark.parametrize(
    "stored", [CLOUD, CLOUD.astype(">f4"), CLOUD.astype("i2"), np.asfortranarray(CLOUD)]
)
def test_any_real_array_comes_as_float64(tmp_path, stored):
    np.save(tmp_path / "cloud.npy", stored)
    found = read_cloud(tmp_path / "cloud.npy")
    assert found.dtype == torch.float64
    assert found.tolist() == CLOUD.tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_tensor_is_read_without_its_graph(tmp_path, dtype):
    torch.save(torch.tensor(CLOUD, dtype=dtype, requires_grad=True), tmp_path / "CLOUD.PT")
    assert read_cloud(tmp_path / "CLOUD.PT", [1, 0]).numpy().tolist() == CLOUD[:, ::-1].tolist()


def test_a_vector_is_a_cloud_on_the_line(tmp_path):
    np.save(tmp_path / "cloud.npy", np.array([1.0, 2.0]))
    assert read_cloud(tmp_path / "cloud.npy").tolist() == [[1.0], [2.0]]


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.zeros((0, 2)), r"shape \(0, 2\)"),
        (np.zeros(2, complex), "complex128"),
        (np.array([[0, 1], [np.inf, 2]]), "row 1, column 0.*inf is not finite"),
    ],
)
def test_an_array_that_is_no_cloud_is_refused(tmp_path, stored, message):
    np.save(tmp_path / "cloud.npy", stored)
    with pytest.raises(ValueError, match=rf"cloud\.npy.*{message}"):
        read_cloud(tmp_path / "cloud.npy")


def test_nothing_is_unpickled(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "cloud.npy", np.array([MakesFolder()]), allow_pickle=True)
    torch.save(MakesFolder(), tmp_path / "cloud.pt")
    for name in ("cloud.npy", "cloud.pt"):
        with pytest.raises(ValueError, match=name):
            read_cloud(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_other_contents_are_named(tmp_path):
    np.save(tmp_path / "cut.npy", CLOUD)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-8])
    torch.save({"x": torch.zeros(2)}, tmp_path / "dict.pt")
    for name, message in {"cut.npy": "not a whole", "dict.pt": "a dict", "a.xlsx": "xlsx"}.items():
        with pytest.raises(ValueError, match=message):
            read_cloud(tmp_path / name)
