"""Channel names, electrode positions and neighbours. For finn's own packages; not public."""
