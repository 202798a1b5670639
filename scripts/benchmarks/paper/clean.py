"""Duffing and Van der Pol without noise: mode errors, reduced forecasts, and the choice of basis."""

import wedmd_torch as wk

from .setting import (
    CASES,
    METHODS,
    Case,
    Run,
    cell,
    clean_orbit,
    fitted_rows,
    markdown,
    noisy_orbits,
    panels,
    paper_fit,
    pointwise_error,
    printed_forecast,
    three_forecasts,
)

ORDERS = (3, 4, 5)
STEPS = (0.05, 0.01, 0.002)
OTHER_STARTS = (Case("Duffing", (2, 0)), Case("Van der Pol", (1, 0)))
BASES = {
    "monomial": wk.MonomialDictionary,
    "Legendre": wk.LegendreDictionary,
    "Hermite": wk.HermiteDictionary,
}


def mode_errors(run: Run) -> str:
    """For each order and step: how many modes have an error under 0.1, and the median error."""
    figure, axes = panels(len(ORDERS), len(CASES))
    rows = []
    for case, column in zip(CASES, axes.T, strict=True):
        for order, panel in zip(ORDERS, column, strict=True):
            cells = []
            for dt in STEPS:
                errors = paper_fit(clean_orbit(case, dt)[1], dt, wk.MonomialDictionary(2, order)).mode_errors
                cells.append(f"{int((errors < 0.1).sum())} of {len(errors)}; {cell(float(errors.quantile(0.5)))}")
                panel.semilogy(errors.sort().values[1:], ".-", label=f"δt = {dt}")  # The first is the constant.
            panel.set(title=f"{case}, order {order}", xlabel="modes, best first", ylabel="mode error")
            rows.append([case, order, *cells])
    axes[0, 0].legend()
    run.save(figure, "mode_errors")
    return markdown(["System", "Order", *(f"δt = {dt}" for dt in STEPS)], rows)


def forecasts(run: Run) -> str:
    """The worst pointwise relative error, forecast included: order 5, δt 0.002, mode error under 0.1."""
    figure, axes = panels(2, 2)
    rows = []
    for case, panel in zip(CASES + OTHER_STARTS, axes.flat, strict=True):
        times, truth = clean_orbit(case, 0.002)
        orbits, kept = three_forecasts(truth, times, 0.002, 5, 0.1)
        errors = [pointwise_error(orbit, truth) for orbit in orbits]
        for method, error in zip(METHODS, errors, strict=True):
            panel.semilogy(times, error, label=method, linewidth=0.8)
        panel.axvline(float(times[fitted_rows(times) - 1]), color="k", linewidth=0.8)
        panel.set(title=str(case), xlabel="t", ylabel="relative error")
        rows.append([case, kept, *(float(error.max()) for error in errors)])
    axes[0, 0].legend()
    run.save(figure, "clean_forecasts")
    return markdown(["System", "Modes kept", *(method.capitalize() for method in METHODS)], rows)


def bases(run: Run) -> str:
    """The paper's algorithm at order 5 and δt 0.01 in three bases, clean and with additive noise 0.1."""
    rows = []
    for case in CASES:
        times, truth = clean_orbit(case, 0.01)
        noisy = noisy_orbits(case, 0.01, "additive", 0.1, run.realisations)[0]
        for label, y, limit in (("none", truth, 0.1), ("0.1", noisy, 1.0)):
            y = y[: fitted_rows(times)]
            models = [paper_fit(y, 0.01, family(2, 5), limit) for family in BASES.values()]
            errors = [float(pointwise_error(printed_forecast(m, y, times), truth).max()) for m in models]
            distance = max(wk.spectral_distance(m.eigenvalues, models[0].eigenvalues) for m in models[1:])
            rows.append([case, label, *errors, distance])
    return markdown(["System", "Noise", *(name.capitalize() for name in BASES), "Largest d_S to monomial"], rows)
