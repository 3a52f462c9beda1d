"""`read_table` beside `pandas.read_csv`, each in a process of its own so that peak memory can be compared."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# VmHWM, unlike getrusage, does not inherit the peak of the process that started this one.
MEASURE = """
import re, sys, timeit, {module}
seconds = min(timeit.repeat(lambda: {module}.{call}, number=1, repeat=5))
print(seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def measure(module, call, path):
    code = MEASURE.format(module=module, call=call)
    return np.array(
        subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True).stdout.split()[-2:], float
    )


def reading():
    if not Path("/proc/self/status").exists():
        return "Reading is left out: its peak memory is measured through Linux's /proc."
    rng = np.random.default_rng(0)
    rows = 10**6
    table = pd.DataFrame(
        {
            "id": np.arange(rows),
            "arm": rng.choice(["wait-list", "conventional", "innovative"], rows),
            "site": rng.integers(20, size=rows),
            **dict(zip("yzv", rng.normal(size=(3, rows)).round(4), strict=True)),
        }
    )
    header, body = table.to_csv(index=False).split("\n", 1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")

        def compare(text, options):
            path.write_text(text)
            ours = measure("orderstat", "read_table(sys.argv[1])", path)
            return ours, ours / measure("pandas", f"read_csv(sys.argv[1], {options})", path)

        ours, commas = compare(f"{header}\n{body}", "")
        flags = "'--outcome', 'y', '--treatment', 'arm', '--control', 'wait-list', '--continuous', 'z'"
        test = f"main(['test', sys.argv[1], 'AE20 > AE10 > 0', {flags}], standalone_mode=False)"
        command = measure("orderstat.cli", test, path)[1] * commas[1] / ours[1]
        _, semicolons = compare(f"{header}\n{body}".replace(",", ";").replace(".", ","), "sep=';', decimal=','")
        path.write_text(f"{header}\n{body * 10}")
        growth = measure("orderstat", "read_table(sys.argv[1])", path)[0] / ours[0]
    return (
        f"On a million rows of six columns, `read_table` takes {commas[0]:.2f} times the time of `pandas.read_csv` and "
        f"{commas[1]:.2f} times its peak memory; with semicolons and decimal commas {semicolons[0]:.2f} and "
        f"{semicolons[1]:.2f} (targets: at most 2 and 1.5). Ten million rows take {growth:.1f} times as long. "
        f"`orderstat test` on the million needs {command:.2f} times pandas' memory."
    )
