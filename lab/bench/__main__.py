import importlib
import sys

BENCHMARKS = [
    "cache",
    "churn",
    "export",
    "collector",
    "forwarding",
    "replay",
    "mininet",
    "wire",
    "shapes",
    "upgrade",
    "idle",
    "loss",
    "tuners",
    "agreement",
    "joins",
    "chaos",
    "anomalies",
    "gauge",
    "store",
    "history",
    "throughput",
    "scale",
    "build",
    "lists",
    "removal",
    "soak",
    "cluster",
    "fleet",
    "planning",
    "quality",
]

unknown = [name for name in sys.argv[1:] if name not in BENCHMARKS]
if unknown:
    sys.exit(f"There is no benchmark {unknown[0]!r}. There are: {', '.join(BENCHMARKS)}.")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n## {name}\n", flush=True)
    try:
        importlib.import_module(f"lab.bench.{name}").main()
    except LookupError as missing:
        if "CEMON_TEST_DATA" not in str(missing):
            raise
        print(f"Skipped: {missing}.")
