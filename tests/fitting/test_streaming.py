import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import wedmd_torch as wk
from tests.orbits import noisy, orbit, van_der_pol
from wedmd_torch.estimation import factors

DICTIONARY = wk.MonomialDictionary(2, 2, True)
Y = noisy(orbit(van_der_pol, [3, 0], 60, 0.01)[1], 0.05)


def whole(y, estimator):
    instrument = {"instrument": 0.5, "gap": 0.0} if estimator == "causal" else {}
    return wk.fit(
        y, dt=0.01, dictionary=DICTIONARY, support=1.0, estimator=estimator, forecaster="linear", **instrument
    )


@pytest.mark.parametrize("estimator", ["least_squares", "causal"])
@pytest.mark.parametrize("pieces", [10, 300])
def test_pieces_give_the_one_piece_generator(estimator, pieces):
    stream = wk.StreamingFit(DICTIONARY, 1.0, 0.01, estimator=estimator)
    model, expected = stream.fit_pieces(np.array_split(Y, pieces)).model(), whole(Y, estimator)
    np.testing.assert_allclose(model.generator, expected.generator, atol=1e-9)
    if estimator == "least_squares":
        np.testing.assert_allclose(model.forecast([61.0]), expected.forecast([61.0]), atol=1e-6)


def test_small_internal_pieces_equal_the_layer(monkeypatch):
    monkeypatch.setitem(factors.PIECE_VALUES, "cpu", 1)
    paths = [Y[:2500], Y[2500:2640], Y[2700:2850], Y[3000:]]
    G, D = zip(*(wk.WeakKoopmanLayer(DICTIONARY, 1.0)(torch.tensor(y), dt=0.01) for y in paths), strict=True)
    expected = wk.solve_generator(torch.cat(G), torch.cat(D))
    np.testing.assert_allclose(whole(paths, "least_squares").generator, expected, atol=1e-10)


def test_memory_maps_and_data_loaders(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    mapped = wk.StreamingFit(DICTIONARY, 1.0, 0.01).partial_fit(np.load(tmp_path / "y.npy", mmap_mode="r"))
    np.testing.assert_allclose(mapped.model().generator, whole(Y, "least_squares").generator, atol=1e-9)
    paths = torch.tensor(Y[:6000]).reshape(6, 1000, 2)
    loaded = wk.StreamingFit(DICTIONARY, 1.0, 0.01).fit_pieces(DataLoader(TensorDataset(paths), batch_size=4))
    np.testing.assert_allclose(loaded.model().generator, whole(paths, "least_squares").generator, atol=1e-9)


def test_a_refused_piece_leaves_the_fit_as_it_was():
    stream = wk.StreamingFit(DICTIONARY, 1.0, 0.01)
    with pytest.raises(ValueError, match="needs 101 samples"):
        stream.partial_fit(Y[:50]).model()
    with pytest.raises(ValueError, match="NaN or inf"):
        stream.partial_fit(np.stack([Y, Y * np.nan]))
    with pytest.raises(ValueError, match="3 channels"):
        stream.partial_fit(np.ones((9, 3)))
    np.testing.assert_allclose(
        stream.partial_fit(Y[50:]).model().generator, whole(Y, "least_squares").generator, atol=1e-9
    )


def test_a_model_that_let_the_start_go_says_so(monkeypatch):
    monkeypatch.setattr(sys.modules[wk.StreamingFit.__module__], "RETAINED_VALUES", 2000)
    model = wk.StreamingFit(DICTIONARY, 1.0, 0.01).fit_pieces(np.array_split(Y, 20)).model()
    assert model.spans[0] == pytest.approx((50.01, 60.0))
    with pytest.raises(ValueError, match="keeps only the end"):
        model.forecast([10.0])


@pytest.mark.parametrize("estimator", ["least_squares", pytest.param("causal", marks=pytest.mark.slow)])
def test_two_processes_give_the_one_piece_generator(tmp_path, estimator):
    np.save(tmp_path / "y.npy", Y)
    example = Path(__file__).parents[2] / "examples" / "distributed_fit.py"
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launch += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    arguments = [tmp_path / "y.npy", tmp_path / "model.safetensors", "--estimator", estimator]
    environment = os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    subprocess.run([*launch, example, *arguments], check=True, timeout=200, env=environment)
    np.testing.assert_allclose(
        wk.load(tmp_path / "model.safetensors").generator, whole(Y, estimator).generator, atol=1e-9
    )
