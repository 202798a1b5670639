"""Speed and memory, on the CPU and beside it on a GPU, with the peers in the same run on the same data.

    python scripts/benchmarks speed [--device cuda] [--cpu-time] [--recordings FOLDER] [--against CHECKOUT] [--only ...]

Times are medians, after one run that is not counted, with the device synchronised. A case and its reference take
turns, so that a machine whose speed varies slows both. With ``--device``, every case runs on both, and the exit status
is 1 if any results differ by more than the case allows. The peers need the ``bench`` extra, and run on the CPU.
``memory`` and ``streamed`` start processes of their own on the CPU, and the latter writes 1.6 GB to a temporary folder.
"""

import argparse
import importlib.util
import multiprocessing
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from scipy.signal import butter, lfilter

import wedmd_torch as wk
from wedmd_torch import systems

CPU = torch.device("cpu")
Work = Callable[[], torch.Tensor]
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


def driven_record(samples: int, cubic: float) -> tuple[np.ndarray, np.ndarray]:
    """x″ + 0.3 x′ + x + ``cubic`` x³ = u at step 0.05 with noise 0.01, and its smooth random input."""
    rng, h = np.random.default_rng(0), 0.05
    u = lfilter(*butter(6, 0.01), rng.normal(size=2 * samples + 1))
    u, x, rows = 0.5 * u / u.std(), np.zeros(2), []

    def field(x: np.ndarray, u: float) -> np.ndarray:
        return np.array([x[1], u - x[0] - 0.3 * x[1] - cubic * x[0] ** 3])

    for start, middle, end in zip(u[:-1:2], u[1::2], u[2::2], strict=True):
        rows.append(x)
        second = field(x + h / 2 * (first := field(x, start)), middle)
        third = field(x + h / 2 * second, middle)
        x = x + h / 6 * (first + 2 * (second + third) + field(x + h * third, end))
    return np.array(rows) + 0.01 * rng.normal(size=(samples, 2)), u[:-1:2]


@dataclass(frozen=True)
class Case:
    """``on(device)`` prepares the timed work. Devices must agree to ``tolerance`` of its result's largest value."""

    name: str
    on: Callable[[torch.device], Work]
    tolerance: float = 1e-6
    reference: str = ""
    theirs: Callable[[], object] | None = None


@dataclass(frozen=True)
class Sources:
    """The folder of ``recordings``, and the package of an ``earlier`` version, if they were given."""

    recordings: Path | None
    earlier: ModuleType | None


def package_in(checkout: Path) -> ModuleType:
    """The library in another ``checkout``, imported under a name of its own."""
    spec = importlib.util.spec_from_file_location("earlier_wedmd_torch", checkout / "wedmd_torch" / "__init__.py")
    sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package


def once(work: Callable, clock: Callable[[], float]) -> tuple[float, object]:
    start = clock()
    result = work()
    if isinstance(result, torch.Tensor):
        result[(0,) * result.ndim].cpu()  # A read waits for the device.
    return clock() - start, result


def in_turns(works: list[Callable], firsts: list[float], clock: Callable[[], float]) -> list[float]:
    """The medians of 3 to 21 more runs of each, within about 3 s. One whose first took over 10 s runs once more."""
    times: list[list[float]] = [[] for _ in works]
    for done in range(21):
        if done >= 3 and sum(map(sum, times)) > 3:
            break
        for work, first, taken in zip(works, firsts, times, strict=True):
            taken += [once(work, clock)[0]] if first <= 10 or not done else []
    return [statistics.median(taken) for taken in times]


def fixed_fit(y: object) -> torch.Tensor:
    model = wk.fit(y, dt=DT, dictionary=wk.MonomialDictionary(2, 5), **FIXED)
    assert len(model.eigenvalues) == 36
    return model.generator


def default_fit(y: torch.Tensor) -> torch.Tensor:
    return wk.fit(y, dt=DT).forecast(DT * np.arange(len(y), len(y) + 100))


def fitting(fit: Callable[[torch.Tensor], torch.Tensor], y: np.ndarray) -> Callable[[torch.device], Work]:
    return lambda device: partial(fit, torch.tensor(y, device=device))


def fixed(_: Sources) -> Iterator[Case]:
    def edmd() -> object:
        from deeptime.basis import Monomials
        from deeptime.decomposition import EDMD

        return EDMD(Monomials(7, 2)).fit((y[:-1], y[1:])).fetch_model().eigenvalues

    y = record(10**6)
    G, D = wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 5), 1.0, 0.73)(torch.tensor(y), dt=DT)
    plain = np.linalg.lstsq(G.numpy(), -D.numpy())[0]
    np.testing.assert_allclose(fixed_fit(y), plain, atol=1e-7 * np.abs(plain).max())
    yield Case("Fixed fit, 10⁶ samples", fitting(fixed_fit, y), 1e-6, "deeptime EDMD, 36 terms", edmd)
    tones = np.sin(np.outer(DT * np.arange(10**6), [1, 2.3])) * (
        1 + 0.3 * np.sin(np.outer(np.arange(10**6), [5e-4, 3e-4]))
    )
    y = tones + np.random.default_rng(0).normal(scale=0.1, size=tones.shape)
    yield Case("Fixed fit, 10⁶ samples of two modulated tones", fitting(fixed_fit, y), 1e-6, "the same", edmd)


def weak(_: Sources) -> Iterator[Case]:
    def peer() -> None:
        import pysindy

        library = pysindy.WeakPDELibrary(pysindy.PolynomialLibrary(7), spatiotemporal_grid=t, K=990, H_xt=0.5)
        pysindy.SINDy(pysindy.STLSQ(threshold=0), library).fit(y, t)

    y, t = record(10**4), DT * np.arange(10**4)
    yield Case("Fixed fit, 10⁴ samples", fitting(fixed_fit, y), 1e-6, "pysindy weak, 36 terms, 990 windows", peer)


def default(sources: Sources) -> Iterator[Case]:
    def peer() -> None:
        from pydmd import BOPDMD

        for span in (85, 340):
            delayed = np.lib.stride_tricks.sliding_window_view(theta, span).T
            for rank in (2, 4, 6, 10):
                BOPDMD(svd_rank=rank).fit(delayed, t[: delayed.shape[1]])

    # Rounding may tip a close choice, so these forecasts need only be alike.
    yield Case("Default fit, 10⁶ samples", fitting(default_fit, record(10**6)), 0.05)
    if (recordings := sources.recordings) is not None:
        t, theta = np.loadtxt(recordings / "pendulum_single.csv", delimiter=",", skiprows=1, usecols=(0, 1))[:3300].T
        yield Case("Default fit, pendulum `theta`", fitting(default_fit, theta), 0.05, "8 settings of BOPDMD", peer)


def layer(_: Sources) -> Iterator[Case]:
    sizes = [((32, 500, 16), 0.5, 0.9), ((256, 250, 32), 0.5, 0.73), ((1, 10**6, 36), 1.0, 0.73)]
    for shape, support, overlap in sizes:
        for dtype in (torch.float64, torch.float32):
            x = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
            yield _layer_case(x, wk.WeakKoopmanLayer(torch.nn.Identity(), support, overlap))


def _layer_case(values: torch.Tensor, banded: wk.WeakKoopmanLayer) -> Case:
    windows = banded.windows(DT)
    kernels = windows.kernels().to(values)[:, None]

    def convolved(x: torch.Tensor, dt: float) -> tuple[torch.Tensor, ...]:
        both = torch.nn.functional.conv1d(x.mT.reshape(-1, 1, x.shape[1]), kernels, stride=windows.stride)
        return tuple(part.mT for part in both.unflatten(0, (len(x), -1)).unbind(2))

    expected = convolved(values, DT)
    torch.testing.assert_close(banded(values, dt=DT), expected, atol=1e-3, rtol=1e-3)

    def on(device: torch.device, matrices: Callable = banded) -> Work:
        x, gradients = values.to(device).detach().requires_grad_(), [part.to(device).contiguous() for part in expected]
        return lambda: torch.autograd.grad(matrices(x, dt=DT), x, gradients)[0]

    name = f"Layer, {tuple(values.shape)}, stride {windows.stride}, {str(values.dtype)[6:]}"
    return Case(name, on, 1e-10 if values.dtype == torch.float64 else 1e-4, "conv1d", on(CPU, convolved))


def asking(model: wk.KoopmanModel, ask: Callable) -> Callable[[torch.device], Work]:
    return lambda device: partial(ask, model.to(device))


def starts(_: Sources) -> Iterator[Case]:
    y, times = record(10**4), np.linspace(0, 10, 1000)
    product = partial(torch.mm, *(torch.randn(size, dtype=torch.float64) for size in [(10**4, 36), (36, 2000)]))
    for name, more in [("linear", {}), ("modal", {"max_mode_error": float("inf")})]:
        model = wk.fit(y, dt=DT, dictionary=wk.MonomialDictionary(2, 5), **FIXED | {"forecaster": name}, **more)
        on = asking(model, lambda model: model.simulate(y, times))
        yield Case(f"10⁴ starts by 10³ times, `{name}`", on, 1e-6, "the bare product", product)


def forecasts(sources: Sources) -> Iterator[Case]:
    cases = _forecasts(wk, sources.recordings)
    if sources.earlier is None:
        yield from cases
        return
    for case, same in zip(cases, _forecasts(sources.earlier, sources.recordings), strict=True):
        yield replace(case, reference="earlier version", theirs=same.on(CPU))


def _forecasts(wk: ModuleType, recordings: Path | None) -> Iterator[Case]:
    """Only keywords of the first release are used, so that any version of the package ``wk`` will do."""

    def fit(y: np.ndarray, dt: float, order: int, forecaster: str, **more: object) -> wk.KoopmanModel:
        dictionary = wk.MonomialDictionary(2, order, True)
        return wk.fit(
            y, dt, dictionary=dictionary, support=1.5, estimator="least_squares", forecaster=forecaster, **more
        )

    def interval(model: wk.KoopmanModel, times: np.ndarray, **inputs: np.ndarray) -> torch.Tensor:
        return torch.stack(model.forecast_interval(times, **inputs))

    for name, cubic in [("linear", 0.0), ("flow", 0.3)]:
        (y, u), t = driven_record(30_000, cubic), 0.05 * np.arange(30_000)
        model = fit(y[:8000], 0.05, 3 if cubic else 1, name, u=u[:8000])
        ask = partial(wk.KoopmanModel.forecast, times=t[8000:], u=u[8000:])
        yield Case(f"Driven forecast of 22,000 samples, `{name}`", asking(model, ask), 1e-4)
        # Each device draws its own random paths.
        ask = partial(interval, times=t[8000:9000], u=u[8000:9000])
        yield Case(f"Interval at 1,000 times, driven `{name}`", asking(model, ask), 0.2)
        pasts, inputs = y[:20_000].reshape(200, 100, 2), np.lib.stride_tricks.sliding_window_view(u, 150)[:20_000:100]
        starts = {"history": pasts, "history_u": inputs[:, :100, None], "u": inputs[:, 100:, None]}
        ask = partial(wk.KoopmanModel.forecast, times=t[100:150], **starts)
        yield Case(f"200 histories, 50 steps on, driven `{name}`", asking(model, ask), 1e-4)
    for name, order in [("linear", 7), ("flow", 3)]:
        model, ask = fit(record(10**4), DT, order, name), partial(interval, times=100 + DT * np.arange(1000))
        yield Case(f"Interval at 1,000 times, Van der Pol, `{name}`", asking(model, ask), 0.2)
    if recordings is not None and (recordings / "silverbox.csv").exists():
        table, dt = (
            np.genfromtxt(recordings / "silverbox.csv", delimiter=",", skip_header=1, usecols=(0, 1)),
            1 / 610.35,
        )
        (u, y), (test_u, test_y) = table[40650:105712].T, table[105712:127400].T
        start = {"history": test_y[:50], "history_u": test_u[:50]}
        ask = partial(wk.KoopmanModel.forecast, times=dt * np.arange(50, len(test_u)), u=test_u[50:], **start)
        yield Case("Silverbox's multisine, by the default model", asking(wk.fit(y, dt, u=u), ask), 1e-3)


def _megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.split(field + ":")[1].split()[0]) / 1024


def _stepped_record(samples: int) -> np.ndarray:
    """A noisy resonance that white noise drives, beside a tone that makes the memory of the record long."""
    rng = np.random.default_rng(0)
    y = lfilter([0.09], [1, -1.9, 0.96], rng.normal(size=samples))
    return y + 0.3 * rng.normal(size=samples) + np.sin(0.05 * np.arange(samples))


def _discrete_fit(y: np.ndarray) -> object:
    return wk.fit(y, dt=DT, dictionary=wk.MonomialDictionary(2, 5), form="discrete", **FIXED)


def _streamed_fit(y: np.ndarray) -> object:
    return wk.StreamingFit(wk.MonomialDictionary(2, 5), dt=DT, **FIXED).partial_fit(y).model()


def _measured_fit(fit: Callable, load: Callable[[], np.ndarray], clock: Callable[[], float]) -> tuple[float, float]:
    """In a fresh process: the seconds of one fit, and its peak memory above the imports and the data."""
    warnings.simplefilter("ignore")
    y = load()
    Path("/proc/self/clear_refs").write_text("5")
    before, start = _megabytes("VmRSS"), clock()
    fit(y)
    return clock() - start, _megabytes("VmHWM") - before


def memory(clock: Callable[[], float], streamed: bool) -> None:
    """Linux only: it reads the peak resident size from /proc."""

    def measure(name: str, fit: Callable, load: Callable[[], np.ndarray]) -> None:
        with multiprocessing.get_context("spawn").Pool(1, torch.set_num_threads, [torch.get_num_threads()]) as pool:
            taken, peak = pool.apply(_measured_fit, (fit, load, clock))
        print(f"| {name} | {taken:.3g} s | {peak:.0f} MB |", flush=True)

    print("\n| Fit | Time | Peak memory above data and imports |\n|---|---|---|")
    if streamed:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "record.npy"
            on_disk = np.lib.format.open_memmap(path, "w+", np.float64, (10**8, 2))
            for first in range(0, 10**8, 10**7):
                on_disk[first : first + 10**7] = record(10**7, first)
            on_disk.flush()
            measure("Fixed, 10⁸ samples streamed from disk", _streamed_fit, partial(np.load, path, mmap_mode="r"))
        return
    kalman = partial(wk.fit, dt=1.0, forecaster="kalman")
    fits = [
        ("Fixed", fixed_fit, record),
        ("Fixed, discrete", _discrete_fit, record),
        ("`kalman`", kalman, _stepped_record),
    ]
    for name, fit, make in fits:
        for words, samples in [("10⁶", 10**6), ("10⁷", 10**7)]:
            measure(f"{name}, {words} samples", fit, partial(make, samples))


def compared(case: Case, device: torch.device, clock: Callable[[], float]) -> tuple[list[str], bool]:
    """The cells of the table, and whether ``device`` gives the same result as the CPU."""
    works, reference = [case.on(CPU)], case.reference
    first, expected = once(works[0], clock)
    firsts = [first]
    if case.theirs is not None:
        try:
            firsts.append(once(case.theirs, clock)[0])
            works.append(case.theirs)
        except ModuleNotFoundError:
            reference += ", not installed"
    ours, *theirs = in_turns(works, firsts, clock)
    cells, agrees = [case.name, f"{ours:.3g} s"], True
    if device != CPU:
        first, found = once(work := case.on(device), time.perf_counter)
        (taken,) = in_turns([work], [first], time.perf_counter)
        difference = float((found.cpu() - expected).abs().amax() / expected.abs().amax())
        agrees = difference <= case.tolerance
        cells += [f"{taken:.3g} s", f"{ours / taken:.3g}", f"{difference:.0e}" + ", TOO LARGE" * (not agrees)]
    return [*cells, reference, *([f"{theirs[0]:.3g} s", f"{theirs[0] / ours:.3g}"] if theirs else ["", ""])], agrees


PARTS = {part.__name__: part for part in (fixed, weak, default, layer, starts, forecasts)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add, parts = parser.add_argument, [*PARTS, "memory", "streamed"]
    add("--device", type=torch.device, default=CPU, help="a device with float64, to compare with the CPU")
    add("--cpu-time", action="store_true", help="use one thread and count its CPU seconds, as suits a shared machine")
    add("--recordings", type=Path, help="the folder of measured recordings; left out without it")
    add("--only", nargs="+", choices=parts, default=parts if Path("/proc/self/clear_refs").exists() else list(PARTS))
    add("--against", type=Path, help="a checkout of an earlier version, as the reference of the forecasts")
    arguments = parser.parse_args()
    device, clock = arguments.device, time.process_time if arguments.cpu_time else time.perf_counter
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (AssertionError, RuntimeError, TypeError) as error:
        parser.error(f"--device {device} cannot hold a float64 tensor here: {error}")
    if arguments.against and not (arguments.against / "wedmd_torch" / "__init__.py").is_file():
        parser.error(f"--against {arguments.against} is not a checkout: it has no wedmd_torch/__init__.py.")
    if arguments.cpu_time:
        torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    sources = Sources(arguments.recordings, arguments.against and package_in(arguments.against))
    header = ["Case", "CPU", *[str(device), f"CPU / {device}", "Difference"] * (device != CPU)]
    header += ["Reference", "Its time", "Reference / CPU"]
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    differing = []
    for case in (case for name in arguments.only if name in PARTS for case in PARTS[name](sources)):
        cells, agrees = compared(case, device, clock)
        differing += [case.name] * (not agrees)
        print(f"| {' | '.join(cells)} |", flush=True)
    for name in ("memory", "streamed"):
        if name in arguments.only:
            memory(clock, name == "streamed")
    if device != CPU:
        print(
            f"\nResults differ: {'; '.join(differing)}."
            if differing
            else f"\nAll results on {device} agree with the CPU's."
        )
    return int(bool(differing))
