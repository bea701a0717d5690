"""Time and memory of `v2gpyomo import` on a large synthetic export, next to `pandas.read_csv`.

    python -m benchmarks.importing [--bookings N]

The export has the 28 columns of the Regensburg layout, times to the second, and by default the size of the
paper's data: two million bookings of 4,461 cars. Each measurement is a process of its own.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

HEADER = (
    "Buchungsnummer;Kennzeichen;S_Id;Stationsname;Fahrzeugsteller;Abrechnungsmonat;Buchungsstatus;"
    "Buchungsbeginn;Buchungsende;Fahrtbeginn;Fahrtende;Stornierung;Buchungsdauer_std;Fahrtdauer_std;KM;Tarif;"
    "Nutzungskategorie;PC_Id;Preiskomponente;Zahlungsstatus;Zeitkosten;Zeitkosten_nach_Guthaben;KM_Kosten;"
    "KM_Kosten_nach_Guthaben;Buchungsgebuehr;Spaetrueckgabegebuehr;Fahrtkosten;Fahrtkosten_nach_Guthaben"
)
_ZONE = "Europe/Berlin"
_FIRST = pd.Timestamp("2019-01-01", tz=_ZONE)
_DAYS, _BOOKINGS_PER_CAR, _AT_ONCE = 577, 448.3, 50_000
_TARGET_SECONDS, _TARGET_GB = 60, 2


def write_export(path: Path, bookings: int, seed: int = 0) -> None:
    """Random bookings: 15% cancelled, and with the overlaps and late returns that chance brings."""
    rng = np.random.default_rng(seed)
    cars = max(1, round(bookings / _BOOKINGS_PER_CAR))
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(HEADER + "\n")
        for first in range(0, bookings, _AT_ONCE):
            file.writelines(_rows(first, min(_AT_ONCE, bookings - first), cars, rng))


def _rows(first: int, size: int, cars: int, rng: np.random.Generator) -> list[str]:
    start = 900 * rng.integers(0, _DAYS * 96, size)
    length = 900 * rng.integers(4, 33, size)
    left, back = start + rng.integers(0, 900, size), start + length + rng.integers(-2400, 300, size)
    times = zip(*map(_clock, (start, start + length, left, back)), strict=True)
    figures = zip(
        rng.integers(0, cars, size), rng.random(size), rng.gamma(1.5, 30, size), length, strict=True
    )
    rows = []
    for number, ((t0, t1, t2, t3), (car, luck, km, seconds)) in enumerate(
        zip(times, figures, strict=True), first
    ):
        hours, cost = (f"{value:.2f}".replace(".", ",") for value in (seconds / 3600, 0.19 * km))
        status, ride = "finished", f"{t2};{t3};;{hours};{hours};{km:.0f}.0"
        if luck < 0.15:
            status, ride = "cancelled", f";;{t0};{hours};;"
        rows.append(
            f"B{number:07};SYN-{car:04};{car // 2};Station {car // 2};Synthetic;{t0[6:10]}-{t0[3:5]};"
            f"{status};{t0};{t1};{ride};Basis-Tarif ;Privatkunden;2;STANDARD;Bezahlt;{hours};{hours};"
            f"{cost};{cost};2,5;0;{cost};{cost}\n"
        )
    return rows


def _clock(seconds: np.ndarray) -> list[str]:
    local = (_FIRST + pd.to_timedelta(seconds, unit="s")).tz_localize(None)
    return [f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:]}" for t in np.datetime_as_string(local, "s").tolist()]


def measure(*arguments: str) -> tuple[float, float, float]:
    """Wall seconds, processor seconds and peak resident GB of one Python process."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *arguments], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(arguments)} failed with status {process.returncode}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, peak_bytes / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--bookings", type=int, default=2_000_000, help="rows of the export")
    bookings = parser.parse_args().bookings
    with tempfile.TemporaryDirectory() as scratch:
        export, out = Path(scratch, "export.csv"), Path(scratch, "scenario")
        with ProcessPoolExecutor(1) as writer:  # a child's peak memory starts from its parent's
            writer.submit(write_export, export, bookings).result()
        print(f"{bookings:,} synthetic bookings, {export.stat().st_size / 1e6:,.0f} MB")
        print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
        plain = "import sys, pandas; pandas.read_csv(sys.argv[1], sep=';')"
        options = ["--out", str(out), "--timezone", _ZONE, "--set", "format.repeated_hour=first"]
        results = {
            "pandas.read_csv": measure("-c", plain, str(export)),
            "v2gpyomo import": measure("-m", "v2gpyomo", "import", str(export), *options),
        }
        report = (out / "import-report.txt").read_text("utf-8").splitlines()
    print("| | wall, s | processor, s | peak memory, GB |\n|---|---|---|---|")
    for name, (wall, processor, peak) in results.items():
        print(f"| `{name}` | {wall:.1f} | {processor:.1f} | {peak:.2f} |")
    print("\n" + "\n".join(line for line in report if line.startswith(("Read", "Dropped", "Kept"))))
    wall, _, peak = results["v2gpyomo import"]
    met = wall < _TARGET_SECONDS and peak < _TARGET_GB
    print(f"Under {_TARGET_SECONDS} s and {_TARGET_GB} GB: {'yes' if met else 'NO'}")


if __name__ == "__main__":
    main()
