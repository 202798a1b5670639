"""The one reader of recordings, for every command.

``formats`` turns a file into a ``table`` of columns, by way of ``text``, ``sheets`` and ``layout``, or of
``arrays``. ``roles`` and ``timing`` decide what each column is, and ``recording`` joins the files.
"""

from wedmd_torch.files.clock import Clock
from wedmd_torch.files.recording import Recording, read_recording

__all__ = ["Clock", "Recording", "read_recording"]
