"""Running the user's programs and functions in processes of their own."""
