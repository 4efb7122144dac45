"""What happens as time passes, under any method: schedules, switches, events and path quantities."""
