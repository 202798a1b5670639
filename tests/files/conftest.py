import pytest

from wedmd_torch.files import read_recording


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(path, **options)

    return read
