"""The methods that turn white noise into an unconditional field, and the choice among them."""
