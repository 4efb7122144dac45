"""What the user wrote: parsed, checked, and with every file read."""
