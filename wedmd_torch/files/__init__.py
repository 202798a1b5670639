"""The one reader of recordings, for every command.

``formats`` turns a file into a ``table`` of columns. Text goes through ``bulk`` and ``text``, and a workbook through
``sheets``, to a ``grid``, in which ``layout`` finds the ``body``, the ``headings`` and the ``settings``. Arrays go
through ``binary`` or ``hierarchies`` to ``nested`` and ``arrays``. Then ``roles`` decides what each column is, with
``timing``, ``trials`` and ``codes``, and ``recording`` joins the files.
"""

from wedmd_torch.files.clock import Clock
from wedmd_torch.files.recording import Recording, read_recording

__all__ = ["Clock", "Recording", "read_recording"]
