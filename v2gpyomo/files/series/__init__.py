"""Series from tables, downloads and tariffs, as one value a step in kW or per kWh."""
