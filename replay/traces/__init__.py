"""From a file as someone saved it to a table of arrivals in time order."""
