"""Fields that are made of other fields, their parts."""
