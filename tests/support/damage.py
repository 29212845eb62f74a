"""Random damage to the bytes of a file."""

import re

WORDS = [
    *b"0 -1 1e400 nan inf 1e-320 99999999999999999999 x \" ' , ; : - = [ ] { } < > & # * / .".split(),
    *b"null true [] {} 2020-02-30 0001-01-01 9999-12-31 1,5 \xff\xfe \xc2\xb2 \xd9\xa3 !!set".split(),
    *(b"", b" ", b"\n", b"\r", b"\t", b"\0", b"9" * 5000, b"[" * 2000),
]


def damaged(data, rng):
    parts = re.findall(rb"[\w.]+|.", data, re.DOTALL)
    for _ in range(rng.choice((1, 1, 2, 4))):
        place, other = (rng.randrange(len(parts) + 1) for _ in range(2))
        kind = rng.random()
        if kind < 0.6:
            parts[place : place + 1] = [rng.choice(WORDS)]
        elif kind < 0.8:
            parts[place : place + 1] = parts[other : other + rng.choice((1, 1, 12))]
        else:
            del parts[place : place + rng.choice((1, 8, 9999))]
    return b"".join(parts)
