"""How good a model is, and what it says. Nothing here reads a cube to fit."""
