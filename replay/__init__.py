"""What is run: traces, scenarios, the engine, benchmarks, experiments, results and reports."""
