"""What a step costs in time and memory."""
