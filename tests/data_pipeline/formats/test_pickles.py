import collections
import os
import pickle

import numpy as np
import pytest

from data_pipeline.errors import InputError
from data_pipeline.formats.pickles import read_plain


@pytest.fixture
def load(tmp_path):
    def load(content):
        (path := tmp_path / "a.pkl").write_bytes(content)
        return read_plain(path, "Remove it.")

    return load


@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_plain_data_and_arrays_come_back(load, protocol):
    grid = np.arange(6).reshape(2, 3)
    arrays = [grid.astype(">f4"), np.asfortranarray(grid), grid > 2, np.array(["ab", "c"]), np.array([None, "a"])]
    plain = {"set": {1}, "counts": collections.defaultdict(int, a=2), "scalar": np.float32(0.5), "rest": [(1, None)]}
    found, others = load(pickle.dumps([arrays, plain], protocol))
    for array, original in zip(found, arrays, strict=True):
        np.testing.assert_array_equal(array.values, original, strict=True)
    assert others | {"set": {*others["set"]}} == plain


@pytest.mark.parametrize("function", [os.mkdir, np.save, eval, collections.Counter])
def test_any_other_name_is_refused_and_nothing_runs(load, tmp_path, function):
    class Call:
        def __reduce__(self):
            return function, (str(tmp_path / "made"),)

    with pytest.raises(InputError, match=rf"a\.pkl is not a usable pickle: it names '.*{function.__name__}'"):
        load(pickle.dumps({"tracks": Call()}))
    assert [path.name for path in tmp_path.iterdir()] == ["a.pkl"]


ARRAY = pickle.dumps(np.zeros(3), 4)
BROKEN = {
    "cut off": ARRAY[:-9],
    "an array beyond its bytes": ARRAY.replace(b"K\x03\x85", b"K\xff\x85"),
    "bytes as objects": ARRAY.replace(b"f8", b"O8"),
    "a huge memo": b"\x80\x04Nr\xff\xff\xff\x7f.",
    "huge bytes": b"\x80\x04\x8e" + (1 << 40).to_bytes(8, "little") + b".",
    "a deep key": b"\x80\x04})" + b"\x85" * 20_000 + b"Ns.",
    "a key that doubles": b"\x80\x04})" + b"2\x86" * 60 + b"Ns.",
}


@pytest.mark.parametrize("kind", BROKEN)
def test_a_broken_or_boundless_pickle_is_refused(load, kind):
    with pytest.raises(InputError, match=r"not a usable pickle: .*Remove it\."):
        load(BROKEN[kind])
