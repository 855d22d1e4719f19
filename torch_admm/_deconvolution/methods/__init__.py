"""The ways to solve an image. Each is a subclass of `Method`, and `choose` picks among them."""
