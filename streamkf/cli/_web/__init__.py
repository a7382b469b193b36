"""The live page of `watch --web`. A browser only ever asks, so nothing is kept for it."""
