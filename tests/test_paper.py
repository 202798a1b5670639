"""The formulas that scripts/benchmarks/paper sets beside the paper's claims."""

import pytest
import torch

import wedmd_torch as wk
from scripts.benchmarks.paper import linear, setting
from wedmd_torch.systems import Linear, simulate


def test_the_closed_form_variances_match_sampled_paths():
    system = Linear(linear.A.tolist())
    y = simulate(system, [(1.0, 0.0)] * 8000, dt=0.02, duration=2.0, process_noise=0.1).values
    layer = wk.WeakKoopmanLayer(torch.nn.Identity(), support=2.0)
    G, D = layer(y, dt=0.02)
    of_G, of_D, printed = linear.closed_form(1.0, 2.0, layer.windows(0.02).power, 0.1)
    assert float(G[:, 0].var(0).sum()) == pytest.approx(of_G, rel=0.04)
    assert float(D[:, 0].var(0).sum()) == pytest.approx(of_D, rel=0.04)
    assert printed > 1.15 * of_G


@pytest.mark.parametrize("case", setting.CASES, ids=str)
def test_the_forecast_as_printed_stays_within_one_percent_on_clean_data(case):
    times, truth = setting.clean_orbit(case, 0.01)
    y = truth[: setting.fitted_rows(times)]
    model = setting.paper_fit(y, 0.01, wk.MonomialDictionary(2, 5))
    assert setting.pointwise_error(setting.printed_forecast(model, y, times), truth).max() < 0.01
