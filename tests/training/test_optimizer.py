"""The optimiser's gains and power of the variance, on losses of constant slope."""

import pytest
import torch

from ipi_symplectic.training.optimizer import Soap


def descend(start, slopes, **options):
    """Return where one weight for each of these constant slopes ends."""
    weights = [start.clone() for _ in slopes]
    optimizer = Soap(weights, **options)
    for _ in range(30):
        optimizer.step(torch.tensor(slopes).double(), 0.01)
    return torch.cat(weights).numpy()[:, 0]


def test_a_gain_is_the_same_as_training_a_smaller_weight():
    start = torch.ones(1, 1).double()
    with_gain = descend(start, [3.0], gains=[5.0], variance_power=0.25)
    assert with_gain == pytest.approx(5 * descend(start / 5, [15.0], variance_power=0.25))
    assert 1 - with_gain == pytest.approx(5 * (1 - descend(start, [3.0], variance_power=0.25)))


def test_a_power_of_the_variance_takes_longer_steps_where_the_loss_is_flat():
    start, slopes = torch.zeros(1, 1).double(), [1.0, 1 / 9]
    plain, levelled = descend(start, slopes), descend(start, slopes, variance_power=0.25)
    assert plain[1] / plain[0] == pytest.approx(1)
    assert levelled[1] / levelled[0] == pytest.approx(3, rel=0.02)
