"""What every part uses: pytrees, checks of arguments, counters and control flow."""
