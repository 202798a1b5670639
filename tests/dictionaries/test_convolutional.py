import pytest
import torch
from torch import nn

import wedmd_torch as wk


@pytest.mark.parametrize("shape", [(24, 24), (9, 13), (3, 10, 7), (10, 7, 3), (2, 33), (17,), (5, 6, 7)])
@pytest.mark.parametrize("delays", [0, 5])
def test_every_point_of_any_shape_is_seen_and_given_back(shape, delays):
    torch.manual_seed(0)
    dictionary = wk.ConvolutionalDictionary(shape, 3, delays=delays)
    x = torch.randn(2, 4, *[delays + 1] * (delays > 0), *shape, requires_grad=True)
    lifted = dictionary(x)
    assert lifted.shape == (2, 4, 4) and torch.equal(lifted, dictionary(x.flatten(2)))
    assert dictionary.decode(lifted).shape == x.flatten(2).shape
    assert torch.autograd.grad(lifted.sum(), x)[0].all()


def test_colours_may_stand_first_or_last():
    first, last = wk.ConvolutionalDictionary((3, 10, 7), 2), wk.ConvolutionalDictionary((10, 7, 3), 2)
    last.load_state_dict(first.state_dict())
    x = torch.randn(4, 3, 10, 7)
    torch.testing.assert_close(last(x.permute(0, 2, 3, 1)), first(x))
    decoded = first.decode(first(x)).view(4, 3, 10, 7)
    torch.testing.assert_close(last.decode(first(x)).view(4, 10, 7, 3), decoded.permute(0, 2, 3, 1))


def test_the_points_of_each_quantity_share_a_scale():
    x = torch.randn(500, 2, 6, 6, generator=torch.Generator().manual_seed(0)) * torch.tensor([1, 100.0])[:, None, None]
    x[:, :, 0] *= 1e-3
    dictionary = wk.ConvolutionalDictionary((2, 6, 6), 2)
    dictionary.normalize_to(x)
    expected = (5 / 6) ** 0.5 * torch.tensor([1, 100.0]).repeat_interleave(36)
    torch.testing.assert_close(dictionary.scale, expected, rtol=0.03, atol=0)


def test_your_own_networks_get_the_shape_that_was_given():
    encoder = nn.Sequential(nn.Conv2d(1, 2, 6), nn.Flatten())
    decoder = nn.Sequential(nn.Unflatten(1, (2, 1, 1)), nn.ConvTranspose2d(2, 1, 6))
    dictionary, x = wk.EncoderDictionary((1, 6, 6), 2, encoder=encoder, decoder=decoder), torch.randn(3, 1, 6, 6)
    torch.testing.assert_close(dictionary.decode(dictionary(x)), decoder(encoder(x)).flatten(1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wk.ConvolutionalDictionary((3, 4), 2), "axes longer than 4"),
        (lambda: wk.ConvolutionalDictionary((8, 8), 2, widths=[0]), "widths takes whole numbers"),
        (lambda: wk.ConvolutionalDictionary((8, 8), 2, delays=-1), "delays must be"),
        (lambda: wk.ConvolutionalDictionary((8, 8), 2)(torch.zeros(5, 128)), r"delays \+ 1 samples"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
