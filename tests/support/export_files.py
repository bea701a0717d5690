"""Small exports for the tests of `import`, and a way to read what it wrote."""

import csv

import v2gpyomo

HEADER = "booking_id,vehicle,station,status,start,end,trip_start,trip_end,km"


def booking(id, start, end, km=10, *, car="A", station="North", status="finished", back=None):
    """A row under HEADER on 4 June 2024. `back` is the time of return; False if nobody drove."""
    driven = ("", "") if back is False else (at(start), at(back or end))
    return ",".join(map(str, [id, car, station, status, at(start), at(end), *driven, km]))


def at(clock):
    return f"2024-06-04 {clock}"


def write(folder, *lines, name="export.csv", encoding="utf-8"):
    path = folder / name
    path.write_text("\n".join(lines) + "\n", encoding)
    return path


def run_import(folder, *lines, **options):
    """Import these lines into `folder / "out"`."""
    options.setdefault("timezone", "Europe/Zurich")
    return v2gpyomo.import_bookings(write(folder, *lines), folder / "out", **options)


def table(report, name):
    with (report.folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def column(report, name, header):
    return [row[header] for row in table(report, name)]


def trips(report, amount="km"):
    """Each booking as (car, start, end, amount), with the times of day alone. A known return is its end."""
    rows = table(report, "bookings")
    return [
        (
            row["vehicle"],
            row["start"][11:16],
            (row.get("returned_at") or row["end"])[11:16],
            float(row[amount]),
        )
        for row in rows
    ]


def all_text(folder):
    return "".join(path.read_text("utf-8") for path in folder.iterdir())
