import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
@pytest.mark.parametrize("name", ["lqr", "mpc"])
def test_the_controller_brings_the_true_plant_home(name):
    assert runpy.run_path(str(EXAMPLES / f"{name}.py"))["distance"] < 0.01


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning", "ignore:.*(many workers|LeafSpec)")
def test_the_learned_frequency_follows_the_amplitude():
    assert runpy.run_path(str(EXAMPLES / "continuous_spectrum.py"))["error"] < 0.03


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning", "ignore:.*(many workers|LeafSpec)")
def test_the_learned_dictionary_forecasts_an_unseen_film():
    assert runpy.run_path(str(EXAMPLES / "video_dictionary.py"))["error"] < 0.3
