"""`python -m benchmarks [NAME ...]`: run some benchmarks, or all. Each prints Markdown."""

import sys
from importlib import import_module

NAMES = "speed", "nonlinear", "start", "service", "service_scale", "mqtt", "logs"
NAMES += "gauntlet", "accuracy", "field", "verdict", "derivatives", "identify"

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"no benchmark is called {', '.join(sorted(unknown))}: choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n## {name}\n", flush=True)
        import_module(f"benchmarks.{name}").main()
