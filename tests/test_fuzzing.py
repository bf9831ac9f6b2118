import pytest

from tests.fuzzing import TARGETS, fuzz


@pytest.mark.parametrize("target", TARGETS)
def test_damaged_files_give_only_our_own_errors(target, tmp_path):
    read, refused = fuzz(target, tmp_path, range(400))
    assert read + refused == 400
    assert refused > 100
