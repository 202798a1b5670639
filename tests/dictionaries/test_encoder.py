import json

import pytest
import torch
from torch import nn

from wedmd_torch import EncoderDictionary


@pytest.mark.parametrize("include_state", [False, True])
@pytest.mark.parametrize("include_constant", [False, True])
def test_observables_are_constant_state_and_latents(include_state, include_constant, device):
    dictionary = EncoderDictionary(2, 3, include_state=include_state, include_constant=include_constant)
    x = torch.randn(4, 5, 2, device=device)
    lifted = dictionary.to(device)(x)
    parts = [torch.ones_like(x[..., :1])] * include_constant + [x] * include_state + [dictionary.encoder(x)]
    torch.testing.assert_close(lifted, torch.cat(parts, -1))
    assert lifted.shape[-1] == dictionary.size
    assert dictionary.decode(lifted).shape == x.shape


def test_normalisation_is_undone_by_decode_and_spares_a_constant_channel():
    x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0)) * torch.tensor([100, 0.01, 0]) + 5
    dictionary = EncoderDictionary(3, 3, encoder=nn.Identity(), decoder=nn.Identity())
    dictionary.normalize_to(x)
    torch.testing.assert_close(dictionary(x)[:, 1:].std(0), torch.tensor([1.0, 1.0, 0.0]))
    torch.testing.assert_close(dictionary.decode(dictionary(x)), x)
    dictionary.normalize_to(x, per_channel=False)
    torch.testing.assert_close(dictionary.scale, x.var(0).mean().sqrt().expand(3))


def test_config_and_weights_rebuild_the_dictionary():
    dictionary = EncoderDictionary(2, 3, (5, 4), decoder_hidden=(), activation="tanh", include_state=True)
    x = 3 * torch.randn(20, 2) + 1
    dictionary.normalize_to(x)
    rebuilt = EncoderDictionary(**json.loads(json.dumps(dictionary.config())))
    rebuilt.load_state_dict(dictionary.state_dict())
    assert torch.equal(rebuilt.decode(rebuilt(x)), dictionary.decode(dictionary(x)))
    assert EncoderDictionary(2, 2, encoder=nn.Identity()).config() is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: EncoderDictionary(2, 0), "latent_dim takes whole numbers"),
        (lambda: EncoderDictionary(2, 3, activation="step"), "activation must be one of"),
        (lambda: EncoderDictionary(2, 3)(torch.zeros(4, 3)), r"states shaped \(..., 2\)"),
        (lambda: EncoderDictionary(2, 3, encoder=nn.Linear(2, 4))(torch.zeros(2)), "The encoder must map"),
        (lambda: EncoderDictionary(2, 3, decoder=nn.Linear(3, 1)).decode(torch.zeros(4)), "The decoder must"),
        (lambda: EncoderDictionary(2, 3).normalize_to(torch.full((4, 2), torch.nan)), "finite"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_linear_decoder_starts_as_the_exact_readout_of_an_included_state():
    dictionary, x = EncoderDictionary(2, 3, decoder_hidden=(), include_state=True), torch.randn(9, 2)
    torch.testing.assert_close(dictionary.decode(dictionary(x)), x)
