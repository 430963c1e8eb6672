"""A sweep's report: one HTML page, with its figures as PNG and its tables as CSV beside it."""
