"""What several rooms need: limits, safe writing, and keeping secrets out of messages."""
