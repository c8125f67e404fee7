"""Layers and records in; maps and saved models out."""
