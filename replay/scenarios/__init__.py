"""Where arrivals come from, and the offline optima that runs are measured against."""
