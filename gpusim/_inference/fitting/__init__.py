"""From reports to a posterior or a maximum, by many filters at once."""
