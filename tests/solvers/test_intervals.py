import numpy as np

from sagecal_cli.solvers.sums.build import Scales
from sagecal_cli.solvers.sums.intervals import Choice, best_choice, candidate_lengths
from sagecal_cli.solvers.sums.problem import as_gains
from sagecal_cli.solvers.sums.slot_sums import SlotSums
from tests.solvers.cells import make_case


def test_slot_sums_give_the_cost_of_each_directions_hidden_data():
    case = make_case(stations=18, paulis=((0,), (0, 1, 3)), slots=3, noise=0.1)
    case.weight *= np.random.default_rng(0).uniform(0.5, 2, case.weight.shape)
    case.weight[::7] = 0
    layout = SlotSums(case.terms, 18, Scales(0.25, 4.0, np.array([0.25, 0.25])))
    gains = as_gains(case.jones.swapaxes(0, 1), 32)
    slots = layout.of_cell(case.cell(pieces=2), case.jones[None], gains, np.ones((18, 18), bool))
    models, other = case.models(case.jones), 1.1j * np.roll(case.jones, 1, axis=0)
    for k in range(2):
        gram, projection = layout.split(layout.part(slots[0] + slots[2], k), k)
        trial = as_gains(other.swapaxes(0, 1)[k : k + 1], 32)
        change = gram.subtract_later((trial, trial, trial[:0], trial[:0]), projection, gram.work)
        hidden = case.vis - models[1 - k]
        expected = case.weight * (abs(hidden - case.models(other)[k]) ** 2 - abs(hidden) ** 2)
        # The sums are float32, in units of 0.25² times 4.
        np.testing.assert_allclose(4 * change.sum(), expected[case.slot != 1].sum(), rtol=1e-5)


def choose(best, allowed=lambda _: True):
    """Drift that grows as the square of the length, and noise that falls as its inverse."""
    lengths = candidate_lengths(120)
    column = np.array(lengths)[:, None]
    drift, noise = column**2 / (2 * np.array(best, float) ** 3), np.ones(len(best)) / column
    return best_choice(lengths, drift, noise, allowed)


def test_each_direction_gets_its_own_length():
    assert choose([3, 15, 30]) == Choice(30, (10, 2, 1))


def test_nearly_equal_directions_share_one_length():
    assert choose([19, 20, 21, 25]) == Choice(20, (1, 1, 1, 1))


def test_a_limit_on_subintervals_shortens_the_interval_instead():
    choice = choose([3, 60], lambda choice: sum(choice.subintervals) <= 6)
    assert choice == Choice(15, (5, 1))
