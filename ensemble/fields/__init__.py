"""What a field is, with its checks and its observations, and the one generator that makes its realizations."""
