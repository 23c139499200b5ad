"""What a work unit holds between its solve and its subtraction."""

from types import SimpleNamespace

import pytest

from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.pipeline.work_unit import Pieces


class Counted:
    """A provider that counts its predictions."""

    def __init__(self, is_quick):
        self.is_quick, self.count = is_quick, 0

    def predict(self, sampling, models):
        self.count += 1
        return f"model of {sampling}"


@pytest.mark.parametrize("reweightings", [0, 3])
@pytest.mark.parametrize(
    ("is_quick", "piece_count", "predictions"), [(False, 2, 2), (True, 1, 1), (True, 2, 4)]
)
def test_only_a_quick_model_of_several_pieces_is_predicted_twice(
    is_quick, piece_count, predictions, reweightings
):
    own = tuple(Piece(f"p{n}", 0, range(n, n + 1), range(1), 1) for n in range(piece_count))
    unit, provider = Unit("unit", (0,), range(1), own), Counted(is_quick)
    pieces = Pieces(unit, None, provider)  # What is held is never read again.
    for piece in own:
        chunk = SimpleNamespace(sampling=piece.key, models=())
        pieces.hold(piece, SimpleNamespace(chunk=chunk, non_finite=0))
    pieces.predict()
    solved = [pieces.get(piece)[1] for piece in own]
    for piece in own * reweightings:
        pieces.get(piece)
    handed = pieces.hand_over(unit, None, provider)
    assert [handed.get(piece)[1] for piece in own] == solved == [f"model of {p.key}" for p in own]
    assert provider.count == predictions
