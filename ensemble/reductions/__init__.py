"""One-pass, mergeable statistics."""
