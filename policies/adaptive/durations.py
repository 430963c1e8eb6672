"""Pickles of formats 2 and 3 name these here."""

from policies.adaptive.rehearsal import Retired
from policies.helpers import durations

Regression, Predictor = Retired, durations.Predictor
