"""The iteration: setting up one call, taking its steps, and stopping."""
