"""Transfer maps as truncated power series, and the equations of motion that give them."""
