"""The tools that all figures share: the canvas, the horizontal axis, the style, and saving."""
