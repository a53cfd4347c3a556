"""Runs against right answers. The tests assert on them, and docs/verification.md lists them."""
