"""The mathematics: the saddle solver, schedules, and a file for each policy."""
