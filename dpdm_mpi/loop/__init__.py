"""The loop that runs a method: the driver, the monitor and the stopping rule."""
