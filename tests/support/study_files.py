"""One car that must gain 10 kWh in four hours, and a study file beside it."""

import v2gpyomo

PRICED_BLOCK = """import v2gpyomo

PRICE = 0.5


def fee(model):
    @v2gpyomo.cost(model, model.vehicles, model.steps)
    def charging_fee(m, v, t):
        return PRICE * m.dt * m.charge[v, t]
"""
_FILES = {
    "scenario.toml": "[horizon]\nstart = 2024-06-04T00:00:00\nsteps = 4\nstep_minutes = 60\n",
    "stations.csv": "station,buy_price\nhome,price\n",
    "vehicles.csv": "vehicle,station,capacity_kwh,initial_kwh,final_kwh,max_charge_kw,charge_efficiency,"
    "discharge_efficiency\ncar,home,40,10,20,10,1,1\n",
    "series.csv": "time,price\n" + "".join(f"2024-06-04T0{hour}:00,0.{hour + 1}\n" for hour in range(4)),
}


def one_car(parent):
    folder = parent / "fleet"
    if not folder.exists():
        folder.mkdir()
        for name, text in _FILES.items():
            (folder / name).write_text(text)
    return folder


def write_study(parent, text):
    one_car(parent)
    (parent / "study.toml").write_text(f'base = "fleet"\n{text}\n', encoding="utf-8")
    return parent / "study.toml"


def run(file, out=None, **options):
    return v2gpyomo.study(file, out, **{"workers": 0, "report": False} | options)
