"""A warning names Python's arguments, or at the command line its flags."""

import pickle

import pytest

from firedrake_netdg.errors import NetworkWarning, Remedy, warn, with_flags


def test_a_remedy_has_the_words_of_each_caller():
    with pytest.warns(NetworkWarning) as caught:
        warn("It is coarse.", Remedy("Give accuracy=.", "Give --accuracy."))
        warn("It is cut.")
    with_remedy, plain = (pickle.loads(pickle.dumps(each.message)) for each in caught)
    assert str(with_remedy) == "It is coarse. Give accuracy=."
    assert with_flags(with_remedy) == "It is coarse. Give --accuracy."
    assert str(plain) == with_flags(plain) == "It is cut."
