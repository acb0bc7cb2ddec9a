"""The fast path for small npz files agrees with NumPy, in both reading and writing."""

import io
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from ucbms_jax import InputError
from ucbms_jax._util import npz

NUMBERS = arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.floating_dtypes()
ARRAYS = arrays.arrays(NUMBERS, arrays.array_shapes(min_dims=0, min_side=0)).flatmap(
    lambda array: st.sampled_from([array, array.T])
)


def written(write):
    file = io.BytesIO()
    write(file)
    return io.BytesIO(file.getvalue())


@given(st.dictionaries(st.text("aγ.[]'", min_size=1), ARRAYS, max_size=4), st.booleans())
def test_numpy_reads_what_is_written_and_the_reverse(given, is_large):
    given |= {"large": np.arange(10**4)} if is_large else {}
    built_in = written(lambda file: npz.write_arrays(file, given))
    assert zipfile.ZipFile(built_in).testzip() is None
    built_in.seek(0)
    from_numpy = written(lambda file: np.savez_compressed(file, **given))
    for found in (
        dict(np.load(built_in)),
        *map(npz.read_arrays, (io.BytesIO(built_in.getvalue()), from_numpy)),
    ):
        assert list(found) == list(given)
        for name, array in given.items():
            np.testing.assert_array_equal(found[name], array, strict=True)
            assert found[name].flags.writeable


def test_a_corrupt_byte_never_silently_changes_a_number():
    intact, rejected = written(lambda f: npz.write_arrays(f, {"x": np.arange(3.0)})).getvalue(), 0
    for place in range(len(intact)):
        damaged = bytearray(intact)
        damaged[place] ^= 4
        try:
            found = npz.read_arrays(io.BytesIO(damaged))
        except InputError:
            rejected += 1
        else:
            assert found["x"].tolist() == [0, 1, 2]
    assert rejected >= 128 + 24


def test_objects_are_never_unpickled():
    file = written(lambda file: np.savez(file, x=np.array([print], object)))
    with pytest.raises(InputError, match="plain arrays"):
        npz.read_arrays(file)
