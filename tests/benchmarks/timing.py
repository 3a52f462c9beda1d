"""Times, and the rows of the table."""

import timeit
import tracemalloc


def best(work, repeats=5, inner=1):
    work()
    return min(timeit.repeat(work, number=inner, repeat=repeats)) / inner


def alternating(ours, theirs, rounds):
    """The best time of each. They take turns, so that a change in the machine's speed meets both."""
    times = [(best(ours, 3), best(theirs, 3)) for _ in range(rounds)]
    return tuple(map(min, zip(*times, strict=True)))


def duration(seconds):
    return (
        f"{seconds:.3g} s"
        if seconds >= 1
        else f"{seconds * 1e3:.3g} ms"
        if seconds >= 1e-3
        else f"{seconds * 1e6:.3g} µs"
    )


def row(work, ours, peer, theirs, target):
    if theirs is None:
        print(f"| {work} | {duration(ours)} | {peer}: not installed | | |")
        return
    goal = "" if target is None else f"{target:,g}×, {'met' if theirs / ours >= target else '**missed**'}"
    speed = f"{theirs / ours:,.{1 + (theirs < ours)}f}×"
    print(f"| {work} | {duration(ours)} | {peer}: {duration(theirs)} | {speed} | {goal} |", flush=True)


def peak_memory(work):
    """In bytes, as `tracemalloc` sees it."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
