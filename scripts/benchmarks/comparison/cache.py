"""A folder that keeps generated data and the results of the other methods from run to run."""

import ast
import hashlib
import os
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np


@cache
def version(module: str) -> str:
    """The code of a module of this folder, less its layout and comments."""
    return ast.dump(ast.parse(Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")))


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(
            part.tobytes() + repr(part.shape).encode() if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return hashed.hexdigest()[:24]


class Cache:
    """Entries are pickles, so use only a folder of your own. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    def holds(self, key: tuple) -> bool:
        return self.folder is not None and (self.folder / digest(*key)).is_file()

    def get(self, key: tuple, compute: Callable[[], Any]) -> Any:
        if self.folder is None:
            return compute()
        path = self.folder / digest(*key)
        if not path.is_file():
            draft = path.with_suffix(f".{os.getpid()}")
            draft.write_bytes(pickle.dumps(compute()))
            draft.replace(path)
        return pickle.loads(path.read_bytes())
