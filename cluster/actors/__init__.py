"""The three Ray actors, and how they find each other."""
