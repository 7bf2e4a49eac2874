import array
import datetime
import enum
import pickle
import re
import struct

import numpy as np
import pytest
from conftest import SEED
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import tuplespace as ts

SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats()
    | st.text()
    | st.binary()
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner).map(tuple) | st.dictionaries(st.text(), inner)
)
DTYPES = (
    arrays.boolean_dtypes()
    | arrays.integer_dtypes()
    | arrays.unsigned_integer_dtypes()
    | arrays.floating_dtypes()
    | arrays.complex_number_dtypes()
    | st.just(np.dtype(float))
)
one_space = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def exactly(value):
    """Tells apart what `==` does not: True from 1, and 0.0 from -0.0."""
    if isinstance(value, tuple):
        return tuple(map(exactly, value))
    if isinstance(value, dict):
        return {key: exactly(each) for key, each in value.items()}
    return type(value), struct.pack("d", value) if isinstance(value, float) else value


def test_the_comparison_is_strict():
    assert exactly((1, {"a": 0.0})) != exactly((True, {"a": 0.0}))
    assert exactly({"a": 0.0}) != exactly({"a": -0.0})


@seed(SEED)
@one_space
@given(value=VALUES)
def test_a_value_comes_back_as_it_was_and_matches_itself_and_its_type(space, value):
    space.out("v", value)
    assert space.count("v", type(value)) == 1
    assert exactly(space.inp("v", value)) == exactly(("v", value))


@seed(SEED)
@one_space
@given(sent=arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0)), flip=st.booleans())
def test_an_array_keeps_its_type_shape_and_bits(space, sent, flip):
    sent = sent.T[::-1] if flip and sent.ndim else sent
    space.out("a", sent)
    _, got = space.inp("a", np.ndarray)
    assert (got.dtype, got.shape, got.tobytes()) == (sent.dtype, sent.shape, sent.tobytes())


def test_floats_are_lent_to_numpy_read_only_and_outlive_their_space():
    with ts.Space() as space:
        space.out("a", np.arange(1000.0))
        (_, first), (_, second) = space.rd("a", ts.ANY), space.in_("a", array.array)
    assert np.shares_memory(first, second)
    with pytest.raises(ValueError):
        first.flags.writeable = True
    del first, space
    assert second.sum() == 499500


def test_arrays_have_the_form_of_version_1():
    assert str(
        ts.Template(np.array([1.0, 2.0]), np.array([[1.0], [2.0]]), np.array([1], "<i2"))
    ) == (
        "(f64[1.0, 2.0], "
        '{"$array": 1, "data": f64[1.0, 2.0], "dtype": "<f8", "shape": (2, 1)}, '
        '{"$array": 1, "data": x"0100", "dtype": "<i2", "shape": (1)})'
    )


@pytest.mark.parametrize(
    "flaw",
    [
        {"shape": (1000,)},
        {"shape": (-1,)},
        {"shape": (2**61 + 1, 2**3)},
        {"shape": (1,) * 100},
        {"dtype": "|O"},
        {"dtype": "|O8"},
        {"data": "12345678"},
        {"$array": 2},
        {"more": 1},
    ],
)
def test_a_map_that_only_looks_like_an_array_stays_a_dict(flaw):
    space, sound = ts.Space(), {"$array": 1, "dtype": "<i8", "shape": (1,), "data": bytes(8)}
    space.out("a", sound, sound | flaw)
    _, first, second = space.in_()
    assert isinstance(first, np.ndarray) and second == sound | flaw


def test_without_numpy_floats_are_an_array_of_the_standard_library(python):
    program = python("""
        import array
        assert "numpy" not in sys.modules
        sys.modules["numpy"] = None
        space = ts.Space()
        space.out("a", array.array("d", [1, 2]))
        space.out("empty", array.array("d"))
        print(space.in_("a", array.array))
    """)
    assert program.succeeds() == "('a', array('d', [1.0, 2.0]))\n"


def test_ctrl_c_while_numpy_is_imported_for_a_tuple_does_not_lose_it(python):
    program = python("""
        import array
        class Interrupts:
            def find_spec(self, name, *_):
                if name == "numpy":
                    raise KeyboardInterrupt
        sys.meta_path.insert(0, Interrupts())
        space = ts.Space()
        space.out("a", array.array("d", [1]))
        try:
            got = space.in_("a", ts.ANY)
            while True:
                pass
        except KeyboardInterrupt:
            print(got)
    """)
    assert program.succeeds() == "('a', array('d', [1.0]))\n"


def test_near_relatives_of_the_types_are_taken_as_those():
    space, colour = ts.Space(), enum.IntEnum("Colour", "red")
    space.out([1, [2]], bytearray(b"a"), colour.red, np.int32(3), np.float32(0.5), np.True_)
    assert exactly(space.in_()) == exactly(((1, (2,)), b"a", 1, 3, 0.5, True))


@pytest.mark.parametrize(
    ("value", "named"),
    [
        ({1, 2}, "{1, 2} (of type set)"),
        (datetime.date(2020, 1, 2), "datetime.date(2020, 1, 2)"),
        ({"deep": [1j]}, "1j (of type complex)"),
        ({1: "a"}, "1 (of type int) cannot be a key"),
        (2**63, "9223372036854775808"),
        (pytest.param(10**5000, "64 bits", id="vast")),
        ("\udc80", "lone surrogate"),
        (int, "<class 'int'>"),
        (np.array(["a"]), "plain numbers"),
        (np.array([None]), "plain numbers"),
        (np.ma.array([1], mask=[True]), "plain numbers"),
        (np.uint64(2**63), "64 bits"),
        (array.array("i", [1]), "array('i', [1])"),
    ],
)
def test_what_cannot_be_a_field_is_a_type_error_that_names_it(value, named):
    space = ts.Space()
    with pytest.raises(TypeError, match=re.escape(named)):
        space.out_all([("fine",), ("v", value)])
    assert space.count() == 0


def test_a_value_that_contains_itself_or_explodes_is_refused():
    space, ring, doubled = ts.Space(), [], [1]
    ring.append(ring)
    for _ in range(60):
        doubled = [doubled, doubled]
    for operation in (space.out, space.rdp):
        with pytest.raises(ts.LimitReached, match="nesting"):
            operation("v", ring)
    with pytest.raises(ts.LimitReached, match="too large"):
        space.out("v", doubled)


def test_exceptions_are_the_standard_ones_too_and_pickle():
    assert issubclass(ts.Timeout, TimeoutError) and issubclass(ts.Invalid, ValueError)
    for error in (ts.Timeout("late"), ts.Unavailable("gone"), ts.TaskError("a\x1b[2Jb\nc")):
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy)) == (type(error), str(error))
    assert str(copy).endswith("a\\x1b[2Jb\nc") and copy.traceback == "a\x1b[2Jb\nc"
