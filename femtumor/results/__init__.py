"""The results folder: writing it, reading it back, and pictures of it."""
