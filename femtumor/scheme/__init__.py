"""Prediction, transport and correction, and the steppers built from them. Private."""
