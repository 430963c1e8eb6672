"""Policy SPECs, and users' code."""
