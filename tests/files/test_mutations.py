"""Seeded damage to good files: the reader refuses it, says something, or keeps every untouched number."""

import random
import warnings
from pathlib import Path

import numpy as np

from tests.files.advice import advice_of
from tests.files.test_containers import PARQUET, TIMES, VALUES, cell, mat, netcdf3, sound
from tests.files.test_exports import EXPORTS
from tests.files.test_text import SAVED

CASES = [path.read_bytes() for path in sorted((Path(__file__).parent / "cases").iterdir()) if path.suffix != ".mat"]
TEXTS = [text for text in [*SAVED.values(), *(content for content, _ in EXPORTS.values())] if isinstance(text, str)]
BINARY = [PARQUET, sound(2), netcdf3(units="days since 2000-01-01"), mat(t=TIMES, y=cell([VALUES, VALUES]))]
PIECES = [*"\t\n\r ,;.\"'#-()[]:=e9", "", "NaN", "ERR", "1e999", "\0", "é", "99:99", "2024-02-30", "t", "--"]
ROUNDS = 600


def mutated(content, choose):
    for _ in range(choose.randint(1, 3)):
        at, lines = choose.randrange(len(content) + 1), content.splitlines(keepends=True) or [b""]
        line, way = choose.randrange(len(lines)), choose.randrange(6)
        if way < 3:
            content = content[:at] + choose.choice(PIECES).encode() + content[at + choose.randrange(4) :]
        elif way == 3:
            content = content[:at]
        else:
            content = b"".join(lines[:line] + [choose.choice(lines)] * (way - 4) + lines[line + 1 :])
    return content


def test_any_damage_gives_a_sound_recording_or_an_error_whose_advice_helps(read, seed=0):
    choose, sources, read_count = random.Random(seed), [*CASES, *map(str.encode, TEXTS), *BINARY * 3], 0
    for _ in range(ROUNDS):
        content, options, errors = mutated(choose.choice(sources), choose), {}, []
        while True:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    recording = read(content, **options)
            except ValueError as error:
                # Our messages are sentences on the file. That of a library, or of a slip in our code, is not.
                message = str(error).partition("data.csv: ")[2]
                assert message.endswith(".") and message not in errors, (content, message)
                errors.append(message)
                if not (advice := advice_of(message)):
                    break
                options |= advice | {"missing": options.get("missing", []) + advice.get("missing", [])}
                continue
            for times, values in zip(recording.times, recording.values, strict=True):
                assert values.shape == (len(times), len(recording.names)) and not np.isinf(values).any(), content
                assert np.isfinite(times).all() and (np.diff(times) > 0).all(), content
            assert recording.describe()
            read_count += 1
            break
    assert ROUNDS / 3 < read_count < ROUNDS


def test_damage_to_one_row_changes_no_other_row_in_silence(read, seed=0):
    choose, compared = random.Random(seed), 0
    sources = [(text, read(text)) for text in TEXTS if text.count("\n") > 12]
    for _ in range(ROUNDS):
        text, clean = choose.choice(sources)
        lines = text.splitlines(keepends=True)
        line = choose.randrange(len(lines) - 9, len(lines))
        at = choose.randrange(len(lines[line]))
        lines[line] = lines[line][:at] + choose.choice(PIECES) + lines[line][at + choose.randrange(3) :]
        try:
            recording = read("".join(lines))
        except ValueError:
            continue
        if set(recording.notes) - set(clean.notes) or (recording.names, recording.timed) != (clean.names, clean.timed):
            assert recording.notes != clean.notes, "".join(lines)
            continue
        # A lost line end joins two rows, and a new one makes a further row.
        before, after = ({tuple(row) for row in each.values[0].tolist()} for each in (clean, recording))
        assert len(before - after) <= 2 and len(after - before) <= 2, "".join(lines)
        assert len(set(clean.times[0]) - set(recording.times[0])) <= 2, "".join(lines)
        compared += 1
    assert compared > ROUNDS / 10
