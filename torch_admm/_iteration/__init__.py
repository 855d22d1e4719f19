"""The paper's iteration in plain torch, on a problem that is already set up."""
