"""Pure: a schedule, where the rollout stands, the verdicts and the time go in; a decision comes out."""
