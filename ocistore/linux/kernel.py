"""Which kernel is running."""

import os
import re


def is_before(major: int, minor: int) -> bool:
    return [int(number) for number in re.findall(r"\d+", os.uname().release)[:2]] < [major, minor]
