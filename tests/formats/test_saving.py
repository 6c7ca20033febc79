import os

import pytest

from hpcsim.errors import HpcsimError, InputError
from hpcsim.formats.saving import replacing
from hpcsim.results.folder import write_text


def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(InputError, match="a device or a pipe"), replacing(pipe) as draft:
        draft.write_text("new")
    with pytest.raises(HpcsimError, match="a device or a pipe"):
        write_text(pipe, "new")
    assert pipe.is_fifo() and list(tmp_path.iterdir()) == [pipe]


def test_two_writers_of_one_file_have_drafts_of_their_own(tmp_path):
    with replacing(path := tmp_path / "table") as slow:
        slow.write_text("slow")
        write_text(path, "fast")
        with replacing(path) as faster:
            faster.write_text("faster")
    assert path.read_text() == "slow" and list(tmp_path.iterdir()) == [path]
