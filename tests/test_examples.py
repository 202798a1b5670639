import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
@pytest.mark.parametrize("name", ["identify_and_control", "mpc"])
def test_the_controller_brings_the_true_plant_home(name):
    assert runpy.run_path(str(EXAMPLES / f"{name}.py"))["distance"] < 0.01


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning", "ignore:.*(many workers|LeafSpec)")
def test_the_learned_frequency_follows_the_amplitude():
    assert runpy.run_path(str(EXAMPLES / "continuous_spectrum.py"))["error"] < 0.03


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning", "ignore:.*(many workers|LeafSpec)")
def test_the_learned_dictionary_forecasts_an_unseen_film():
    assert runpy.run_path(str(EXAMPLES / "video_dictionary.py"))["error"] < 0.3


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
def test_ambient_vibration_gives_the_frequencies_and_the_damping():
    found = runpy.run_path(str(EXAMPLES / "ambient_damping.py"))
    assert found["found"] == pytest.approx(found["frequencies"], rel=0.01)
    assert found["found_damping"] == pytest.approx(found["damping"], rel=0.25)


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
def test_the_generator_of_a_double_well_gives_its_drift_diffusion_and_rate():
    found = runpy.run_path(str(EXAMPLES / "sde_generator.py"))
    assert found["drift_error"] < 0.25
    assert [found["diffusion"], found["rate"]] == pytest.approx([found["DIFFUSION"], found["exact_rate"]], rel=0.1)
