"""The smoother: what the banks found, seen with hindsight, and a linear smoother that is told so."""
