"""The short runs that find the quickest way to the target."""
