"""The team's reaction when an actuator does less than it was told.

The shortfall `s[k] = applied - u[k - 1]` moves the state by `B s`. Like an innovation it is known
to one agent first. Unlike one, it is known a dead time before it shows in a measurement, so its
reaction runs on the innovation's schedule less that time. A neighbour that could act before the
state has moved waits until it has.
"""

from dataclasses import replace

import numpy as np

from .._synthesis.reaction import Reaction
from .._synthesis.samples import Impulse
from .._synthesis.schedule import Schedule


def _advanced(schedule: Schedule, ticks: float) -> Schedule:
    """The schedule counted from a later time. Of the stages before then, the last remains."""
    stages = {max(stage.start - ticks, 0.0): stage for stage in schedule.stages}
    return replace(
        schedule,
        earliest=np.maximum(schedule.earliest - ticks, 0),
        acts=np.maximum(schedule.acts - ticks, 0),
        stages=tuple(stage._replace(start=start) for start, stage in stages.items()),
    )


def shortfall_reaction(reaction: Reaction) -> Reaction:
    """In discrete time, the reaction to the shortfall of an innovation's source."""
    agent = reaction.source.agent
    A, B, _ = agent.with_offsets(reaction.problem.time)
    schedule = _advanced(reaction.schedule, agent.dead_time)
    impulse = Impulse(now=B, after=A @ B)
    return replace(reaction, schedule=schedule, impulse=impulse, lead=int(agent.dead_time))
