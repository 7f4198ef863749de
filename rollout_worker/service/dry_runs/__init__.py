"""`rollout backtest`, and the metrics half of `rollout check`: they try a schedule and change no flag."""
