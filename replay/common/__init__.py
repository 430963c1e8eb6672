"""What several subpackages need: limits, checks, safe writing, and hiding secrets."""
