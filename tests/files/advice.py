"""Follow an error's advice as a user would: paste its flags into the command."""

import re
import shlex

from wedmd_torch.cli.flags import build_parser
from wedmd_torch.cli.future import reader_choices

_VALUE = r"""(?:'[^']*'|"'")+|[-+]?\d(?:[\w.,+-]*\w)?|-?inf|none|dmy|mdy|ymd|[.,](?= |\.?$)"""
_FLAG = rf"(?:--sort-times|--keep-codes|--[a-z-]+[ =](?:{_VALUE}))"


def advice_of(message):
    """The reader's keywords for the first flags that are spelled out in full, or none."""
    flags = re.search(rf"[Gg]ive ({_FLAG}(?: {_FLAG})*)", message)
    return reader_choices(build_parser().parse_args(["fit", "file", *shlex.split(flags[1])])) if flags else {}
