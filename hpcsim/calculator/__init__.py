"""`hpcsim calc`: the closed formulas with options, units and limits."""
