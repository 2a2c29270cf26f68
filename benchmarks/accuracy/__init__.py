"""How near the minimum a fit ends."""
