"""The peers as forecasters ``(samples, steps, period, **setting) -> (steps, d)``, each with its grid of settings.

All get standardised samples without gaps, and the dominant period in samples. Those that need a state get SVD
delay coordinates if there is one channel, and may start from a smoothed last state.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
import pysindy
import torch
from deeptime.basis import Monomials
from deeptime.decomposition import EDMD
from kooplearn.torch.nn import AutoEncoderLoss
from numpy.lib.stride_tricks import sliding_window_view
from pydmd import BOPDMD
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.signal import detrend, savgol_filter
from torch import nn


def grid(**values: list) -> list[dict]:
    return [dict(zip(values, choice, strict=True)) for choice in product(*values.values())]


def stacked(y: np.ndarray, span: float) -> np.ndarray:
    """Rows of at most 48 samples from a window of ``span``, the present one last."""
    span = int(min(max(span, 4), len(y) // 3))
    windows = sliding_window_view(y, span, axis=0)[:, :, ::-1][:, :, :: -(-span // 48)][:, :, ::-1]
    return windows.transpose(0, 2, 1).reshape(len(windows), -1)


def state_of(y: np.ndarray, period: float, rank: int) -> tuple[np.ndarray, np.ndarray, Callable]:
    """States, the start of the forecast, and the way back to the channels."""
    if y.shape[1] > 1:
        return y, savgol_filter(y, max(5, int(period / 6)) | 1, 3, axis=0)[-1], lambda z: z
    rows = stacked(y, period)
    z = rows @ np.linalg.svd(rows, full_matrices=False)[2][:rank].T
    z = z / z[:, 0].std()
    basis = Monomials(3, rank)
    readout = np.linalg.lstsq(basis(z), rows[:, -1:])[0]
    return z, z[-1], lambda path: basis(np.ascontiguousarray(path)) @ readout


def between_lags(path: list[np.ndarray], lag: int, steps: int) -> np.ndarray:
    return CubicSpline(lag * np.arange(len(path)), np.array(path))(np.arange(1, steps + 1))


def bopdmd(y: np.ndarray, steps: int, period: float, span: float, rank: int) -> np.ndarray:
    rows = stacked(y, span * period)[-int(40 * period) :]
    model = BOPDMD(svd_rank=rank).fit(rows.T, np.arange(len(rows)) / period)
    return model.forecast((len(rows) + np.arange(steps)) / period)[-y.shape[1] :].T.real


def edmd(y: np.ndarray, steps: int, period: float, order: int, lag: float, relift: bool) -> np.ndarray:
    z, start, decode = state_of(y, period, 4 if order < 5 else 2)
    basis, stride = Monomials(order, z.shape[1]), max(1, round(lag * period))
    operator = EDMD(basis).fit((z[:-stride], z[stride:])).fetch_model().operator
    readout = np.linalg.lstsq(basis(z), z)[0]
    lifted, path = basis(start[None]), [start]
    for _ in range(steps // stride + 2):
        lifted = lifted @ operator
        path.append((lifted @ readout)[0])
        lifted = basis(path[-1][None]) if relift else lifted
    return decode(between_lags(path, stride, steps))


def weak_sindy(y: np.ndarray, steps: int, period: float, order: int, width: float, threshold: float) -> np.ndarray:
    z, start, decode = state_of(y, period, 2)
    t = np.arange(len(z)) * 2 * np.pi / period
    terms = pysindy.PolynomialLibrary(order)
    np.random.seed(0)
    library = pysindy.WeakPDELibrary(terms, spatiotemporal_grid=t, K=300, H_xt=np.pi * width)
    coefficients = pysindy.SINDy(pysindy.STLSQ(threshold, alpha=0), library).fit(z, t).coefficients()
    powers = terms.fit(z).powers_
    ahead = t[1] * np.arange(1, steps + 1)

    def escaped(time: float, x: np.ndarray) -> float:
        return 100 - np.abs(x).max()

    escaped.terminal = True
    field = lambda time, x: coefficients @ np.prod(x**powers, 1)  # noqa: E731
    return decode(solve_ivp(field, (0, ahead[-1]), start, t_eval=ahead, events=escaped, rtol=1e-6).y.T)


def autoencoder(y: np.ndarray, steps: int, period: float, latent: int, lag: float) -> np.ndarray:
    z, start, decode = state_of(y, period, 4)
    torch.manual_seed(0)
    size, stride = z.shape[1], max(1, round(lag * period))
    encoder = nn.Sequential(nn.Linear(size, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, latent))
    decoder = nn.Sequential(nn.Linear(latent, 64), nn.SiLU(), nn.Linear(64, size))
    operator = nn.Linear(latent, latent, bias=False)
    nn.init.eye_(operator.weight)
    optimizer = torch.optim.Adam(nn.ModuleList([encoder, decoder, operator]).parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=1000)
    data, loss = torch.tensor(z, dtype=torch.float32), AutoEncoderLoss()
    for _ in range(schedule.total_steps):
        rows = torch.randint(len(data) - stride, (128,))
        now, later = data[rows], data[rows + stride]
        code = encoder(now)
        moved = operator(code)
        optimizer.zero_grad()
        loss(now, later, decoder(code), encoder(later), moved, decoder(moved)).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        code, path = encoder(torch.tensor(start, dtype=torch.float32)), [start]
        for _ in range(steps // stride + 2):
            code = operator(code)
            path.append(decoder(code).numpy())
    return decode(between_lags(path, stride, steps))


def dominant_period(y: np.ndarray) -> float:
    """In samples: that of the highest peak in the spectrum."""
    lowest = 4 * 3  # Three periods in the record, as the transform is padded fourfold.
    power = (np.abs(np.fft.rfft(detrend(y, axis=0) * np.hanning(len(y))[:, None], 4 * len(y), axis=0)) ** 2).sum(1)
    return 4 * len(y) / (lowest + power[lowest:].argmax())


def tuned(method: Callable, settings: list[dict], samples: np.ndarray, steps: int) -> tuple[np.ndarray, dict]:
    """The forecast of the setting that does best from four origins in the later part of ``samples``."""
    mean, scale = samples.mean(0), samples.std(0)
    y = (samples - mean) / scale
    period, horizon = dominant_period(y), min(steps, len(y) // 4)

    def attempt(known: np.ndarray, ahead: int, setting: dict) -> np.ndarray:
        try:
            forecast = method(known, ahead, period, **setting)
        except (ValueError, np.linalg.LinAlgError, AttributeError):  # A fit or a path that blew up.
            return np.full((ahead, y.shape[1]), np.inf)
        return forecast if len(forecast) == ahead else np.full((ahead, y.shape[1]), np.inf)

    def validation_error(setting: dict) -> float:
        cuts = np.linspace(0.6 * len(y), len(y) - horizon, 4).astype(int)
        errors = [np.mean((attempt(y[:cut], horizon, setting) - y[cut : cut + horizon]) ** 2) for cut in cuts]
        return float(np.log(np.nan_to_num(errors, nan=1e3).clip(1e-12, 1e3)).mean())

    best = min(settings, key=validation_error)
    return attempt(y, steps, best) * scale + mean, best


PEERS = {
    "PyDMD BOPDMD": (bopdmd, grid(span=[1, 4], rank=[2, 4, 7, 10])),
    "deeptime EDMD": (edmd, grid(order=[1, 2, 3, 5], lag=[0.02, 0.1, 0.3], relift=[False, True])),
    "pysindy weak": (weak_sindy, grid(order=[2, 3], width=[0.2, 0.6], threshold=[0.0, 0.02])),
    "kooplearn autoencoder": (autoencoder, grid(latent=[12], lag=[0.04, 0.15])),
}
