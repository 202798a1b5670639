import inspect
import re
from pathlib import Path

import pytest
import torch

import wedmd_torch as wk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error::wedmd_torch.FitWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_without_a_doubt(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {"__name__": "__main__"}
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_has_every_public_name_and_signature():
    package, members = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("## `KoopmanModel`")
    public = {name for name in dir(wk.KoopmanModel) if not name.startswith("_") and not hasattr(torch.nn.Module, name)}
    attributes = {"dictionary", "summary", "names", "input_names", "metadata"}
    for text, owner, expected in [(package, wk, set(wk.__all__)), (members, wk.KoopmanModel, public | attributes)]:
        rows = dict(re.findall(r"^\| `(\w+)(\(.*?\))?` \|", text, re.MULTILINE))
        assert set(rows) == expected
        for name, arguments in rows.items():
            if arguments:
                parameters = [key for key in inspect.signature(getattr(owner, name)).parameters if key != "self"]
                assert re.findall(r"\w+", arguments) == parameters, name


@pytest.mark.parametrize("name", ["plots", "systems", "training"])
def test_a_public_package_needs_no_import_of_its_own(name):
    assert wk.__getattr__(name).__name__ == f"wedmd_torch.{name}"
