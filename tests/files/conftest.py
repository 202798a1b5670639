import pytest

from tests.files.advice import advice_of
from wedmd_torch.files import read_recording


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(path, **options)

    return read


@pytest.fixture
def follow(read):
    """Read a file that must be refused, again with the flags of the first advice in the error."""

    def follow(content, cause, **options):
        with pytest.raises(ValueError, match=cause) as refusal:
            read(content, **options)
        return read(content, **options | advice_of(str(refusal.value)))

    return follow
