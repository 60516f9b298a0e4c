"""The families, by group. Each is written in units of its own, which a member then changes at random."""

from experiments.random_models.families import in_time, long_run, ordinary, small, walls

GROUPS = {
    "ordinary": ordinary.FAMILIES,
    "time": in_time.FAMILIES,
    "long run": long_run.FAMILIES,
    "walls": walls.FAMILIES,
    "small": small.FAMILIES,
}
FAMILIES = {name: family for group in GROUPS.values() for name, family in group.items()}
