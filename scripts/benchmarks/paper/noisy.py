"""Duffing and Van der Pol under additive and SDE noise, at δt 0.01: spectra and forecasts."""

import numpy as np
import torch

import wedmd_torch as wk

from .setting import (
    CASES,
    METHODS,
    Run,
    cell,
    clean_orbit,
    fitted_rows,
    markdown,
    noisy_orbits,
    panels,
    paper_fit,
    relative_error,
    three_forecasts,
)

DT = 0.01
SIGMAS = (0.001, 0.01, 0.05, 0.1)
NOISES = ("additive", "SDE")


def spectra(run: Run) -> str:
    """Mean d_S from the clean spectrum, and the median eigenvalue's distance, which outliers do not move."""
    rows = []
    for case in CASES:
        figure, axes = panels(3, len(NOISES))
        truth = clean_orbit(case, DT)[1]
        clean = paper_fit(truth, DT, wk.MonomialDictionary(2, 5)).eigenvalues
        for noise, (phase, spectrum, growth) in zip(NOISES, axes.T, strict=True):
            worst, typical, counts = [], [], []
            for sigma in SIGMAS:
                paths = noisy_orbits(case, DT, noise, sigma, run.realisations)
                found = [paper_fit(y, DT, wk.MonomialDictionary(2, 5)).eigenvalues for y in paths]
                worst.append(float(np.mean([wk.spectral_distance(values, clean) for values in found])))
                nearest = [(values[:, None] - clean).abs().amin(1) for values in found]
                typical.append(float(np.mean([float(distances.median()) for distances in nearest])))
                counts.append(len(paths))
            cells = [f"{cell(a)}; {cell(b)}" for a, b in zip(worst, typical, strict=True)]
            rows.append([case, noise, *cells, min(counts)])
            phase.plot(*paths[0].T, "r", linewidth=0.4)
            phase.plot(*truth.T, "k", linewidth=0.8)
            phase.set(title=f"{case}, {noise} noise {SIGMAS[-1]}", xlabel="y₁", ylabel="y₂")
            spectrum.plot(clean.real, clean.imag, "k.", label="clean")
            spectrum.plot(found[0].real, found[0].imag, "rx", label="noisy")
            spectrum.set(xlabel="Re λ", ylabel="Im λ")
            growth.loglog(SIGMAS, worst, "o-", label="d_S")
            growth.loglog(SIGMAS, typical, "s-", label="median distance")
            growth.set(xlabel="σ")
        axes[1, 0].legend()
        axes[2, 0].legend()
        run.save(figure, f"spectra_{case.system.lower().replace(' ', '_')}")
    return markdown(["System", "Noise", *(f"σ = {sigma}" for sigma in SIGMAS), "Paths"], rows)


def forecasts(run: Run) -> str:
    """Median relative errors at σ = 0.1, over the fitted 90 % and over the forecast 10 %."""
    figure, axes = panels(len(CASES), len(NOISES))
    rows = []
    for case, row in zip(CASES, axes, strict=True):
        times, truth = clean_orbit(case, DT)
        parts = slice(fitted_rows(times)), slice(fitted_rows(times), None)
        for noise, panel in zip(NOISES, row, strict=True):
            order, limit = (5, 1.0) if noise == "additive" else (6, 2.0)
            paths = noisy_orbits(case, DT, noise, 0.1, max(run.realisations, run.seeds))[: run.seeds]
            # The data itself comes last, to show how far the noise has moved it from the clean orbit.
            orbits = [[*three_forecasts(y, times, DT, order, limit)[0], y] for y in paths]
            targets = {"clean orbit": [truth] * len(paths)} | ({"its own path": paths} if noise == "SDE" else {})
            for target, truths in targets.items():
                errors = torch.tensor(
                    [
                        [[relative_error(orbit[part], true[part]) for part in parts] for orbit in found]
                        for found, true in zip(orbits, truths, strict=True)
                    ]
                )
                medians = errors.nan_to_num(torch.inf).median(0).values.tolist()
                rows.append(
                    [
                        case,
                        noise,
                        target,
                        *("; ".join(map(cell, pair)) if any(pair) else "" for pair in medians),
                    ]
                )
            panel.plot(times, paths[0][:, 0], color="0.8", label="data")
            panel.plot(times, truth[:, 0], "k", label="clean")
            for method, orbit in zip(METHODS, orbits[0], strict=False):
                panel.plot(times, orbit[:, 0], linewidth=0.8, label=method)
            panel.axvline(float(times[parts[1].start]), color="k", linewidth=0.8)
            reach = 1.5 * float(truth[:, 0].abs().max())
            panel.set(title=f"{case}, {noise} noise 0.1", xlabel="t", ylabel="y₁", ylim=(-reach, reach))
    axes[0, 0].legend(fontsize=7, ncols=2)
    run.save(figure, "noisy_forecasts")
    return markdown(["System", "Noise", "Against", *(method.capitalize() for method in METHODS), "The data"], rows)
