"""Images, PSFs and models on disk."""
