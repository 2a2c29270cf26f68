"""What lies behind `sj.penalties`."""
