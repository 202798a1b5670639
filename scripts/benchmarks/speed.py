"""Speed and memory, with the peers in the same run on the same data. Needs the ``bench`` extra.

    python scripts/benchmarks speed [--device cuda] [--recordings FOLDER] [--only fixed weak ...]

Times are medians, after one run that is not counted, with the device synchronised. The peers run on the CPU.
The ``memory`` part starts processes of its own, always on the CPU, and writes 1.6 GB to a temporary folder.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch

import wedmd_torch as wk
from wedmd_torch import systems

DT = 0.01
FIXED = {"support": 1.0, "overlap": 0.73, "estimator": "least_squares", "forecaster": "linear"}


@cache
def cycle() -> np.ndarray:
    """Samples along one turn of the Van der Pol cycle: enough to make a record of any length."""
    orbit = systems.simulate(systems.VanDerPol(mu=1.0), [2.0, 0.0], dt=0.001, duration=30).clean.numpy()
    rises = np.flatnonzero((orbit[:-1, 0] < 0) & (orbit[1:, 0] >= 0))
    return orbit[rises[-2] : rises[-1]]


def record(samples: int, first: int = 0) -> np.ndarray:
    """The cycle at step 0.01, with measurement noise 0.1."""
    y = np.random.default_rng(first).normal(scale=0.1, size=(samples, 2))
    for start in range(0, samples, 100_000):
        rows = first + np.arange(start, min(samples, start + 100_000))
        y[rows - first] += cycle()[10 * rows % len(cycle())]
    return y


def seconds(work: Callable[[], object], device: torch.device, repeats: int = 7) -> float:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def row(case: str, ours: float, reference: str, theirs: float) -> None:
    print(f"| {case} | {ours:.3g} s | {reference} | {theirs:.3g} s | {theirs / ours:.3g} |", flush=True)


def fixed_fit(y: object) -> wk.KoopmanModel:
    model = wk.fit(y, dt=DT, dictionary=wk.MonomialDictionary(2, 5), **FIXED)
    assert len(model.eigenvalues) == 36
    return model


def fixed(device: torch.device, _: Path | None) -> None:
    from deeptime.basis import Monomials
    from deeptime.decomposition import EDMD

    y = record(10**6)
    data = torch.tensor(y, device=device)
    G, D = wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 5), 1.0, 0.73)(torch.tensor(y), dt=DT)
    plain = np.linalg.lstsq(G.numpy(), -D.numpy())[0]
    np.testing.assert_allclose(fixed_fit(data).generator.cpu(), plain, atol=1e-7 * np.abs(plain).max())
    ours = seconds(lambda: fixed_fit(data), device, 11)
    edmd = seconds(lambda: EDMD(Monomials(7, 2)).fit((y[:-1], y[1:])).fetch_model().eigenvalues, device, 3)
    row("Fixed fit, 10⁶ samples", ours, "deeptime EDMD, 36 terms", edmd)
    # Two kernels of 101 weights for each window and term, then the QR of G and its product with D.
    operations = len(G) * (4 * 101 * 36 + 6 * 36**2)
    square = torch.randn(2000, 2000, dtype=torch.float64, device=device)
    rate = 2 * 2000**3 / seconds(lambda: square @ square, device)
    row("The same", ours, f"its arithmetic at the matmul rate, {rate / 1e9:.0f} GFLOP/s", operations / rate)
    row("Default fit, 10⁶ samples", seconds(lambda: wk.fit(data, dt=DT), device, 3), "the fixed fit", ours)
    longer = torch.tensor(record(10**7), device=device)
    row("Fixed fit, 10⁷ samples", seconds(lambda: fixed_fit(longer), device, 5), "10⁶ samples", ours)


def weak(device: torch.device, _: Path | None) -> None:
    import pysindy

    y, t = record(10**4), DT * np.arange(10**4)
    data = torch.tensor(y, device=device)

    def peer() -> None:
        library = pysindy.WeakPDELibrary(pysindy.PolynomialLibrary(7), spatiotemporal_grid=t, K=990, H_xt=0.5)
        pysindy.SINDy(pysindy.STLSQ(threshold=0), library).fit(y, t)

    ours = seconds(lambda: fixed_fit(data), device, 51)
    row("Fixed fit, 10⁴ samples", ours, "pysindy weak, 36 terms, 990 windows", seconds(peer, device, 3))


def layer(device: torch.device, _: Path | None) -> None:
    cases = [
        ((32, 500, 16), 0.5, 0.9),
        ((32, 500, 16), 0.5, 0.73),
        ((256, 250, 32), 0.5, 0.73),
        ((1, 10**6, 36), 1.0, 0.73),
    ]
    for shape, support, overlap in cases:
        for dtype in (torch.float64, torch.float32):
            _layer_case(torch.randn(shape, dtype=dtype, device=device, requires_grad=True), support, overlap)


def _layer_case(x: torch.Tensor, support: float, overlap: float) -> None:
    banded = wk.WeakKoopmanLayer(torch.nn.Identity(), support, overlap)
    windows = banded.windows(DT)
    kernels = windows.kernels().to(x)[:, None]

    def convolved(x: torch.Tensor, dt: float) -> tuple[torch.Tensor, ...]:
        both = torch.nn.functional.conv1d(x.mT.reshape(-1, 1, x.shape[1]), kernels, stride=windows.stride)
        return tuple(part.mT for part in both.unflatten(0, (len(x), -1)).unbind(2))

    gradients = [torch.randn(part.shape, dtype=x.dtype, device=x.device) for part in convolved(x, DT)]

    def step(matrices: Callable) -> None:
        torch.autograd.grad(matrices(x, dt=DT), x, gradients)

    torch.testing.assert_close(banded(x, dt=DT), convolved(x, DT), atol=1e-3, rtol=1e-3)
    ours, theirs = (seconds(lambda f=f: step(f), x.device, 3 if x.numel() > 10**7 else 21) for f in (banded, convolved))
    row(f"Layer, {tuple(x.shape)}, stride {windows.stride}, {str(x.dtype)[6:]}", ours, "conv1d", theirs)


def default(device: torch.device, recordings: Path | None) -> None:
    from pydmd import BOPDMD

    if recordings is None:
        return
    t, theta = np.loadtxt(recordings / "pendulum_single.csv", delimiter=",", skiprows=1, usecols=(0, 1))[:3300].T
    data = torch.tensor(theta, device=device)

    def peer() -> None:
        for span in (85, 340):
            delayed = np.lib.stride_tricks.sliding_window_view(theta, span).T
            for rank in (2, 4, 6, 10):
                BOPDMD(svd_rank=rank).fit(delayed, t[: delayed.shape[1]])

    ours = seconds(lambda: wk.fit(data, dt=DT), device, 3)
    row("Default fit, pendulum `theta`", ours, "8 settings of BOPDMD", seconds(peer, device, 3))


def forecast(device: torch.device, _: Path | None) -> None:
    y = torch.tensor(record(10**4), device=device)
    times = torch.linspace(0, 10, 1000, dtype=torch.float64, device=device)
    left, right = (torch.randn(size, dtype=torch.float64, device=device) for size in [(10**4, 36), (36, 2000)])
    bare = seconds(lambda: left @ right, device)
    for name, more in [("linear", {}), ("modal", {"max_mode_error": float("inf")})]:
        model = wk.fit(y, dt=DT, dictionary=wk.MonomialDictionary(2, 5), **FIXED | {"forecaster": name}, **more)
        ours = seconds(lambda model=model: model.simulate(y, times), device)
        row(f"10⁴ starts by 10³ times, `{name}`", ours, "the bare product", bare)


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.split(field + ":")[1].split()[0]) / 1024


def _measured_fit(source: int | Path) -> tuple[float, float]:
    """In a fresh process: the seconds of one fit, and its peak memory above the imports and the data."""
    y = record(source) if isinstance(source, int) else np.load(source, mmap_mode="r")
    stream = wk.StreamingFit(wk.MonomialDictionary(2, 5), dt=DT, **FIXED)
    Path("/proc/self/clear_refs").write_text("5")
    before, start = _megabytes("VmRSS"), time.perf_counter()
    fixed_fit(y) if isinstance(source, int) else stream.partial_fit(y).model()
    return time.perf_counter() - start, _megabytes("VmHWM") - before


def memory(device: torch.device, _: Path | None) -> None:
    """Linux only: it reads the peak resident size from /proc."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.npy"
        on_disk = np.lib.format.open_memmap(path, "w+", np.float64, (10**8, 2))
        for first in range(0, 10**8, 10**7):
            on_disk[first : first + 10**7] = record(10**7, first)
        on_disk.flush()
        print("\n| Fixed fit | Time | Peak memory above data and imports |\n|---|---|---|")
        for name, source in [("10⁶ samples", 10**6), ("10⁷ samples", 10**7), ("10⁸ samples, streamed from disk", path)]:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                taken, peak = pool.apply(_measured_fit, (source,))
            print(f"| {name} | {taken:.3g} s | {peak:.0f} MB |", flush=True)


PARTS = {part.__name__: part for part in (fixed, weak, default, layer, forecast, memory)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--recordings", type=Path, help="the folder of measured recordings; left out without it")
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__} on {arguments.device}, {torch.get_num_threads()} threads\n")
    print("| Case | Time | Reference | Its time | Reference / ours |\n|---|---|---|---|---|")
    for name in arguments.only:
        PARTS[name](arguments.device, arguments.recordings)
