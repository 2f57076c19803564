"""Exact time delays for python-control, and the optimal controller for teams with delayed links.

`import ctrl_delay as cd`. A function that has a python-control namesake takes the same arguments
and returns the same type. The bdsim blocks are in `ctrl_delay.blocks`.
"""

from ._analysis.approximation import pade, sample_system
from ._analysis.margins import bandwidth, delay_margin, margin, stability_margins
from ._analysis.norms import norm
from ._analysis.nyquist import nyquist_response
from ._analysis.spectrum import is_stable, pole_zero_map, poles, zeros
from ._analysis.time_response import (
    forced_response,
    impulse_response,
    initial_response,
    step_info,
    step_response,
)
from ._base.errors import AccuracyError, AssumptionError, DelayWarning, LimitError
from ._plots.frequency import (
    bode_plot,
    nichols_plot,
    nyquist_plot,
    pole_zero_plot,
    singular_values_plot,
)
from ._plots.kernel import kernel_plot
from ._systems.connections import append, combine_tf, feedback, interconnect, lft, parallel, series
from ._systems.delay_system import DelaySystem
from ._systems.elements import FIR, Delay, completion, delay
from ._team.design import Design, synthesize
from ._team.loop_shift import LoopShift, loop_shift
from ._team.realization import AgentController, Message, Realization
from ._team.team import Team
