"""Damages FCIDUMP files at random. The reader must read each, or refuse it clearly.

python tests/fuzz_fcidump.py SECONDS [SEED]; the test suite runs a short version.
"""

import gzip
import io
import sys
import time
import warnings
from unittest import mock

import numpy as np
from dialects import LAYOUTS, write_dialect
from systems import random_hamiltonian, random_rotation

from pyscf_gradbea import InputError
from pyscf_gradbea.hamiltonian.fcidump import records
from pyscf_gradbea.hamiltonian.fcidump.reader import read_stream

TOKENS = (
    b"&FCI &END / $END NORB= NELEC= MS2= UHF=T IUHF=1 TREL=1 ORBSYM= = , ; * 9* 0* ( ) ' \" "
    b"! # - + . E D 1e999 1e-999 1e150 nan inf 0 -1 7 999 99999 99999999999999999999 "
    b"\xff \xc2\xb2 \x00 \xff\xfe"
).split() + [b" ", b"\n", b"\r", b"\n0 0 0 0 0\n", b"\x1f\x8b", "٣".encode()]


def sample(rng):
    norb, layout = int(rng.integers(1, 4)), LAYOUTS[rng.integers(4)]
    hamiltonian = random_hamiltonian(rng, norb, int(rng.integers(1, 2 * norb)))
    if layout != "restricted":
        hamiltonian = hamiltonian.rotated(random_rotation(rng, 2, norb))
    return write_dialect(rng, hamiltonian, layout)


def mutate(rng, data):
    if data.startswith(b"\x1f\x8b") and rng.random() < 0.9:
        data = gzip.decompress(data)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(data), rng.choice([120, 10**6])) + 1))
        end, other = (
            at + int(rng.choice([0, 1, 3, 40, 10**6], p=[0.4, 0.3, 0.15, 0.1, 0.05])),
            rng.integers(len(data) + 1),
        )
        inserts = b"", TOKENS[rng.integers(len(TOKENS))], rng.bytes(1), data[other : other + 50]
        data = data[:at] + inserts[rng.choice(4, p=[0.2, 0.6, 0.1, 0.1])] + data[end:]
    return data


def outcome(data):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", UserWarning)
            found = read_stream(io.BytesIO(data), "fuzz").hamiltonian
    except InputError as error:
        return str(error)
    return found.nelec, found.ecore, found.h1.round(12).tolist()


def check(data):
    """Returns whether it was refused. The C scanner and the Python parser must agree."""
    fast = outcome(data)
    with mock.patch.object(records, "_scanner", lambda: None):
        assert outcome(data) == fast
    return isinstance(fast, str)


def fuzz(seed, rounds):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(rounds):
        original = sample(rng)
        for data in (mutate(rng, original) for _ in range(20)):
            try:
                refused += check(data)
            except Exception as error:
                raise AssertionError(f"seed {seed}: {data!r}") from error
    return refused


if __name__ == "__main__":
    deadline, first = time.monotonic() + float(sys.argv[1]), int([*sys.argv, 0][2])
    seed, refused = first, 0
    while time.monotonic() < deadline:
        seed, refused = seed + 1, refused + fuzz(seed, 10)
    print(f"{200 * (seed - first)} files, {refused} refused, no other outcome")
