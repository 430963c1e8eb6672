"""From bytes to typed cells. Nothing here knows an experiment's expressions."""
