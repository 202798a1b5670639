"""``wedmd fit`` and ``wedmd forecast``, run as a user runs them, on signals with known continuations."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import wedmd_torch as wk
from wedmd_torch.cli import main, outputs

# With every choice fixed, a fit takes a moment. One test leaves them to validation.
FIXED = ["--order", "1", "--total-degree", "--estimator", "least_squares", "--forecaster", "linear"]
QUICK = [*FIXED, "--support", "2"]
TIMES = np.round(0.05 * np.arange(400), 2)
FIT = ["fit", "spiral.csv", *QUICK]


def spiral(times):
    return np.exp(-0.05 * times)[:, None] * np.c_[np.cos(2 * times), np.sin(2 * times)]


def write(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)


def write_spiral(path, times=TIMES, heading="t (s)", stamps=None, noise=1e-3):
    x, v = (spiral(times) + noise * np.random.default_rng(0).standard_normal((len(times), 2))).T
    write(path, **{heading: times if stamps is None else stamps}, x=x, v=v)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("WEDMD_TRACEBACK", raising=False)
    write_spiral("spiral.csv")
    return tmp_path


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than all the rest."""
    monkeypatch.setattr(outputs, "save_figure", lambda figure, path: path.write_bytes(b""))


@pytest.fixture
def wedmd(capsys, no_pictures):
    def run(*words, status=0):
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        assert "Traceback" not in printed.err and "not foreseen" not in printed.err
        return printed.out + printed.err

    return run


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_a_fit_without_flags_finds_the_mode_and_continues_the_signal(folder, capsys):
    assert main(["fit", "spiral.csv"]) == 0
    printed, run = capsys.readouterr().out, folder / "runs" / "spiral"
    assert all(word in printed for word in ("400 rows", "validation", "frequency (Hz)", "3.14", "±"))
    assert sorted(path.name for path in run.iterdir()) == sorted(outputs.RUN_FILES)
    assert (run / "report.png").read_bytes().startswith(b"\x89PNG")
    modes = pd.read_csv(run / "modes.csv").sort_values("amplitude")
    assert modes["period"].iloc[-1] == pytest.approx(np.pi, rel=1e-3)
    forecast = pd.read_csv(run / "forecast.csv")
    assert list(forecast) == ["t (s)", "x", "v", "x_lower", "x_upper", "v_lower", "v_upper"]
    np.testing.assert_allclose(forecast["t (s)"], 20 + 0.05 * np.arange(80))
    np.testing.assert_allclose(forecast[["x", "v"]], spiral(forecast["t (s)"].to_numpy()), atol=5e-3)
    assert (forecast["x_lower"] < forecast["x"]).all() and (forecast["x"] < forecast["x_upper"]).all()


def test_the_holdout_score_is_the_stated_ratio_over_the_horizon(wedmd, folder):
    data = pd.read_csv("spiral.csv")
    data.loc[250, "x"] = np.nan
    data.to_csv("spiral.csv", index=False)
    wedmd(*FIT, "--holdout", "0.4", "--horizon", "2500ms", "--out", "run")
    forecast, measured = pd.read_csv("run/forecast.csv"), data[240:290].reset_index(drop=True)
    np.testing.assert_allclose(forecast["t (s)"], measured["t (s)"])
    forecast, measured = forecast[["x", "v"]], measured[["x", "v"]]
    expected = np.sqrt(np.nansum((forecast - measured) ** 2) / np.nansum((measured - measured.mean()) ** 2))
    scores = metrics(folder / "run")["holdout"]
    assert (scores["fitted_rows"], scores["scored_rows"]) == (240, 50)
    assert scores["score"] == pytest.approx(expected) and expected < 0.02


def test_nothing_held_out_informs_the_fit(wedmd, folder):
    data = pd.read_csv("spiral.csv")
    data.loc[240:, ["x", "v"]] *= -50
    data.to_csv("changed.csv", index=False)
    wedmd(*FIT, "--holdout", "0.4", "--out", "a")
    wedmd("fit", "changed.csv", *QUICK, "--holdout", "0.4", "--out", "b")
    for name in ("forecast.csv", "modes.csv"):
        first, second = (pd.read_csv(folder / run / name) for run in "ab")
        pd.testing.assert_frame_equal(first, second, rtol=1e-9, atol=1e-10)


def test_dates_go_in_and_come_out(wedmd):
    stamps = pd.date_range("2024-02-27", periods=400, freq="3min")
    write_spiral("dated.csv", heading="when", stamps=stamps)
    assert "3.142 h" in wedmd("fit", "dated.csv", *FIXED, "--support", "2h", "--horizon", "90min", "--out", "run")
    expected = pd.date_range(stamps[-1], periods=31, freq="3min")[1:]
    assert pd.read_csv("run/forecast.csv")["when"].tolist() == expected.strftime("%Y-%m-%d %H:%M:%S").tolist()

    write_spiral("fresh.csv", 30 + TIMES[:100], "when", stamps[:100] + pd.Timedelta("30h"))
    wedmd("forecast", "run", "--history", "fresh.csv", "--horizon", "1h", "--out", "next")
    forecast = pd.read_csv("next/forecast.csv")
    assert forecast["when"][0] == "2024-02-28 11:00:00"
    np.testing.assert_allclose(forecast[["x", "v"]], spiral(35 + TIMES[:20]), atol=5e-3)


def test_a_saved_model_forecasts_as_the_fit_did(wedmd):
    wedmd(*FIT, "--horizon", "3", "--out", "run")
    wedmd("forecast", "run/model.safetensors", "--horizon", "3")
    first, again = pd.read_csv("run/forecast.csv"), pd.read_csv("runs/run-forecast/forecast.csv")
    pd.testing.assert_frame_equal(first, again)


def test_a_history_is_matched_to_the_model_by_name(wedmd):
    wedmd(*FIT, "--out", "run")
    x, v = -2 * spiral(TIMES[:80]).T
    write("fresh.csv", V=v, other=x * v, X=x, time_ms=1000 * TIMES[:80])
    wedmd("forecast", "run", "--history", "fresh.csv", "--horizon", "1", "--out", "next")
    np.testing.assert_allclose(pd.read_csv("next/forecast.csv")[["x", "v"]], -2 * spiral(TIMES[80:100]), atol=0.01)
    write("other.csv", t=TIMES[:80], p=x, q=v)
    assert "no column 'x'" in wedmd("forecast", "run", "--history", "other.csv", "--horizon", "1", status=1)
    wedmd("forecast", "run", "--history", "other.csv", "--columns", "p,q", "--horizon", "1")


def test_a_model_fitted_in_python_is_forecast_by_the_command(wedmd):
    dictionary = wk.MonomialDictionary(2, 1, total_degree=True)
    choices = {"support": 2.0, "estimator": "least_squares", "forecaster": "linear"}
    wk.fit(spiral(TIMES), dt=0.05, dictionary=dictionary, **choices).save("own.safetensors")
    wedmd("forecast", "own.safetensors", "--history", "spiral.csv", "--horizon", "1", "--out", "next")
    np.testing.assert_allclose(pd.read_csv("next/forecast.csv").iloc[:, 1:3], spiral(20 + TIMES[:20]), atol=5e-3)


LAND = np.where(np.arange(8)[:, None] + np.arange(9) < 3, np.nan, 0.0)


def wave(times):
    return np.sin(0.3 * np.arange(8)[:, None] + 0.2 * np.arange(9) - 0.5 * times[:, None, None])


@pytest.fixture
def drawn(monkeypatch, no_pictures):
    figures = {}
    monkeypatch.setattr(
        outputs, "save_figure", lambda figure, path: (figures.update({path.name: figure}), path.touch())
    )
    return figures


def test_a_film_with_holes_is_fitted_drawn_and_continued_in_its_shape(wedmd, drawn):
    np.save("film.npy", wave(TIMES[::2]) + LAND)
    wedmd(
        "fit", "film.npy", "--dt", "0.1", "--sample-shape", "8,9", "--holdout", "0.1", "--delays", "0", "--out", "run"
    )
    np.testing.assert_allclose(
        wk.load("run/model.safetensors").forecast([19.0])[0, 0], wave(np.r_[19.0])[0] + LAND, atol=1e-3
    )
    wedmd("forecast", "run", "--history", "film.npy", "--horizon", "2", "--out", "ahead")
    table = np.loadtxt("ahead/forecast.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 1:73].reshape(-1, 8, 9), wave(table[:, 0]) + LAND, atol=1e-3)
    frames = [axes.images[0].get_array().filled(np.nan) for axes in drawn["forecast.png"].axes if axes.images]
    np.testing.assert_allclose(frames[-1], wave(table[:, 0])[-1] + LAND, atol=1e-3)
    for figure in (drawn["report.png"], wk.plots.frames(wk.load("run/model.safetensors"))):
        masks = [axes.images[0].get_array().mask for axes in figure.axes if axes.images]
        assert len(masks) > 8 and (masks == np.isnan(LAND)).all()
    assert metrics(Path("run"))["holdout"]["score"] < 1e-3


def test_a_film_that_is_read_as_trajectories_is_doubted(wedmd):
    np.save("film.npy", wave(TIMES[:40]))
    assert "give --sample-shape 8,9" in wedmd("fit", "film.npy", *FIXED, "--support", "4")


def test_a_forecast_is_drawn_in_the_channels_with_signal_and_is_empty_in_one_never_measured(wedmd, drawn):
    y = np.c_[np.random.default_rng(0).normal(size=(400, 4)), spiral(TIMES), np.full(400, np.nan)]
    fixed = {"dictionary": wk.MonomialDictionary(7, 1, True), "support": 2.0, "forecaster": "linear"}
    wk.fit(y, 0.05, names=list("abcdxvn"), estimator="least_squares", **fixed).save("model.safetensors")
    wedmd("forecast", "model.safetensors", "--horizon", "1", "--out", "ahead")
    panels = {axes.get_ylabel(): axes for axes in drawn["forecast.png"].axes}
    np.testing.assert_allclose(panels["v"].lines[0].get_ydata(), y[-200:, 5], atol=1e-9)
    table = pd.read_csv("ahead/forecast.csv")
    assert table["n"].isna().all() and table["x"].notna().all()


def test_each_of_several_files_gets_its_own_forecast(wedmd):
    write_spiral("short.csv", TIMES[:250])
    wedmd("fit", "spiral.csv", "short.csv", *QUICK, "--horizon", "1", "--out", "run")
    forecast = pd.read_csv("run/forecast.csv")
    assert forecast.groupby("trajectory")["t (s)"].first().to_dict() == {"spiral.csv": 20, "short.csv": 12.5}
    np.testing.assert_allclose(forecast[["x", "v"]], spiral(forecast["t (s)"].to_numpy()), atol=5e-3)


def test_one_channel_is_forecast_from_its_delays_and_a_stub_of_a_trajectory_is_left_out(wedmd):
    write_spiral("stub.csv", TIMES[:4])
    words = ["fit", "spiral.csv", "stub.csv", *QUICK, "--columns", "x", "--delays", "20", "--out", "run"]
    assert "--states" in wedmd(*words, status=1)
    printed = wedmd(*words, "--states", "2")
    assert "shorter than the model's delays: trajectory stub.csv" in printed
    wedmd("forecast", "run", "--horizon", "1", "--out", "next")
    np.testing.assert_allclose(pd.read_csv("next/forecast.csv")["x"], spiral(20 + TIMES[:20])[:, 0], atol=0.01)


def test_a_controlled_model_follows_its_future_inputs_and_asks_for_them(wedmd):
    def force(t):
        return np.sin(1.3 * t) + np.cos(0.4 * t**1.2)

    def rate(t, y):
        return [y[1], -4 * y[0] - 0.3 * y[1] + force(t)]

    x, v = solve_ivp(rate, (0, 20), [1, 0], t_eval=TIMES, rtol=1e-9, atol=1e-9).y
    write("driven.csv", t=TIMES[:300], x=x[:300], v=v[:300], force=force(TIMES[:300]))
    write("timed.csv", t=TIMES, force=force(TIMES))
    write("untimed.csv", force=force(TIMES[300:]))
    ahead = np.where(TIMES < 15, 1, np.nan)
    write("planned.csv", t=TIMES, x=x * ahead, v=v * ahead, force=force(TIMES))
    fit = ["--inputs", "FORCE", *QUICK]

    assert "--future" in wedmd("fit", "driven.csv", *fit, "--out", "run")
    assert pd.read_csv("run/forecast.csv").empty
    assert "--future" in wedmd("fit", "driven.csv", *fit, "--horizon", "2", status=1)
    assert "--future" in wedmd("forecast", "run", "--horizon", "2", status=1)
    assert "known only 5" in wedmd("forecast", "run", "--future", "timed.csv", "--horizon", "9", status=1)
    for words in (
        ["fit", "planned.csv", *fit],
        ["fit", "driven.csv", *fit, "--future", "timed.csv"],
        ["forecast", "run", "--future", "untimed.csv", "--horizon", "5"],
        ["forecast", "run", "--history", "planned.csv"],
    ):
        wedmd(*words, "--out", "next", "--overwrite")
        np.testing.assert_allclose(pd.read_csv("next/forecast.csv")[["x", "v"]], np.c_[x, v][300:], atol=5e-3)


def test_an_earlier_result_is_replaced_only_when_asked(wedmd, folder):
    wedmd(*FIT)
    before = (folder / "runs/spiral/forecast.csv").read_text()
    assert "runs/spiral-2" in wedmd(*FIT, "--horizon", "1")
    assert "--overwrite" in wedmd(*FIT, "--horizon", "1", "--out", "runs/spiral", status=1)
    assert (folder / "runs/spiral/forecast.csv").read_text() == before
    wedmd(*FIT, "--horizon", "1", "--out", "runs/spiral", "--overwrite")
    assert len(pd.read_csv("runs/spiral/forecast.csv")) == 20
    assert "being read" in wedmd("fit", "runs/spiral/forecast.csv", "--out", "runs/spiral", "--overwrite", status=1)


def test_a_failure_while_writing_leaves_everything_as_it_was(wedmd, folder, monkeypatch):
    def full_disk(figure, path):
        raise OSError("No space left on device")

    wedmd(*FIT, "--out", "run")
    before = {path.name: path.read_bytes() for path in (folder / "run").iterdir()}
    monkeypatch.setattr(outputs, "save_figure", full_disk)
    assert "No space" in wedmd(*FIT, "--holdout", "0.5", "--out", "run", "--overwrite", status=1)
    assert {path.name: path.read_bytes() for path in (folder / "run").iterdir()} == before
    wedmd(*FIT, "--out", "new", status=1)
    assert not (folder / "new").exists()


def test_column_names_stay_text(capsys):
    x, v = spiral(TIMES).T
    write("odd.csv", **{"t": TIMES, "=1+1;@SUM(A1)": x, r"[bold]$\nosuch{$": v})
    assert main(["fit", "odd.csv", *QUICK, "--out", "run"]) == 0
    assert r"[bold]$\nosuch{$" in capsys.readouterr().out
    assert list(pd.read_csv("run/forecast.csv"))[1:3] == ["'=1+1;'@SUM(A1)", r"[bold]$\nosuch{$"]


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["fit", "gone.csv"], 1, "No such file"),
        (["fit", "spiral.csv", "--columns", "y"], 1, "no column 'y'"),
        (["fit", "spiral.csv", "--holdout", "40"], 2, "between 0 and 1"),
        (["fit", "spiral.csv", "--holdout", "0.999"], 1, "Too few samples"),
        (["fit", "spiral.csv", "--horizon", "soon"], 1, "not a duration"),
        (["fit", "spiral.csv", "--horizon", "0.001"], 1, "less than one step"),
        (["fit", "spiral.csv", "--horizon", "1e12"], 1, "limit"),
        (["fit", "spiral.csv", "--order", "99"], 1, "limit"),
        (["fit", "spiral.csv", "--dictionary", "hermite"], 1, "--order"),
        (["fit", "spiral.csv", *FIXED, "--support", "500"], 1, "support"),
        (["fit", "spiral.csv", "--device", "abacus"], 1, "not available"),
        (["fit", "spiral.csv", "--out", "spiral.csv/run"], 1, "is a file"),
        (["fit", "spiral.csv", "--future", "spiral.csv"], 1, "--inputs"),
        (["forecast", "gone", "--horizon", "1"], 1, "no model"),
        (["forecast", "spiral.csv", "--horizon", "1"], 1, "spiral.csv"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(wedmd, folder, words, status, cause):
    assert cause in wedmd(*words, status=status)
    assert [path.name for path in folder.iterdir()] == ["spiral.csv"]


@pytest.mark.parametrize("rows", [1, 2, 10, 21])
def test_a_handful_of_rows_gives_a_result_or_a_clear_error(folder, capsys, no_pictures, rows):
    write_spiral("few.csv", 0.5 * np.arange(rows))
    status = main(["fit", "few.csv", "--out", "run"])
    assert (folder / "run" / "forecast.csv").exists() == (status == 0)
    assert status == 0 or "few samples" in capsys.readouterr().err


def test_the_device_flag_gives_the_same_forecast(wedmd, device):
    wedmd(*FIT, "--device", str(device), "--horizon", "1", "--out", "run")
    assert wk.load("run/model.safetensors").eigenvalues.dtype == torch.complex128
    np.testing.assert_allclose(pd.read_csv("run/forecast.csv")[["x", "v"]], spiral(20 + TIMES[:20]), atol=5e-3)


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "wedmd_torch", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--holdout" in result.stdout and "argparse" in loaded
    assert not loaded & {"torch", "numpy", "matplotlib", "lightning"}
