"""An error names its place, and its file only once."""

import pytest

from firedrake_netdg.errors import NetworkError, prefixing_errors
from firedrake_netdg.io.text import FileError


def test_prefixes_nest_and_the_file_is_named_once():
    with (
        pytest.raises(FileError, match=r"^a\.toml: in set 0: no radius$"),
        prefixing_errors("b.toml", once_as=FileError),
        prefixing_errors("a.toml", once_as=FileError),
        prefixing_errors("in set 0"),
    ):
        raise NetworkError("no radius")


def test_other_errors_get_no_prefix():
    with pytest.raises(ValueError, match="^a bug$"), prefixing_errors("in set 0"):
        raise ValueError("a bug")
