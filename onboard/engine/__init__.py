"""The engine's step, its saved state, and the migrations of that state."""
