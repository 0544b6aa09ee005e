"""Counts each user's distinct values, exactly and in linear time."""

import numpy as np

from netmotif_spark.kernels.jit import kernel

SCATTER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def count_distinct(user: np.ndarray, value: np.ndarray, users: int) -> np.ndarray:
    """`[user]`. The rows are put in order of user, and then one small hash table serves each user in turn."""
    start = np.zeros(users + 1, np.int64)
    for own in user:
        start[own + 1] += 1
    size = 2
    while size < 2 * start.max():
        size *= 2
    start = np.cumsum(start)
    grouped = np.empty(len(value), np.int64)
    filled = start.copy()
    for row in range(len(user)):
        grouped[filled[user[row]]] = value[row]
        filled[user[row]] += 1

    held = np.empty(size, np.int64)
    owner = np.full(size, -1, np.int64)
    found = np.zeros(users, np.int64)
    for own in range(users):
        bits = 1
        while 1 << bits < 2 * (start[own + 1] - start[own]):
            bits += 1
        for wanted in grouped[start[own] : start[own + 1]]:
            slot = np.int64((np.uint64(wanted) * SCATTER) >> np.uint64(64 - bits))
            while owner[slot] == own and held[slot] != wanted:
                slot = (slot + 1) & ((1 << bits) - 1)
            if owner[slot] != own:
                owner[slot] = own
                held[slot] = wanted
                found[own] += 1
    return found
