import pytest
import torch

from wedmd_torch.estimation.triangles import gram, lower_times


@pytest.mark.parametrize("size", [1, 79, 251, 600])
def test_products_in_blocks_are_the_plain_ones(size):
    rows = torch.randn(size, size + 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    lower = rows[:, :size].tril()
    torch.testing.assert_close(gram(rows), rows @ rows.T)
    torch.testing.assert_close(torch.cat(lower_times(lower, rows)), lower @ rows)
