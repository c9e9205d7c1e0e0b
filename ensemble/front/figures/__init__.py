"""Each figure is described once, as a `Panel`, and drawn as SVG for the report or by matplotlib."""
