"""Which examples a stage uses: its batch, and the draws of its inner steps."""
