"""The statistics that come with the package."""
