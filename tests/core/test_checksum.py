import numpy as np
import pytest

from ensemble.core import checksum


@pytest.mark.parametrize("finds_the_library", [True, False])
def test_the_published_check_value(monkeypatch, finds_the_library):
    if not finds_the_library:
        monkeypatch.setattr(checksum, "_unlocked", lambda: None)
    assert checksum.crc32c(b"123456789") == 0xE3069283
    assert checksum.crc32c(np.frombuffer(b"123456789abcd", np.uint8)[:-4]) == 0xE3069283
    assert checksum.crc32c(b"") == 0
