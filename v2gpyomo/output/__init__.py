"""What a result becomes: its folder, its report, and requests for chargers."""
