"""The wiring of Theorem 1 of Kashyap and Lessard, with its two corrections.

r    = the sum of eta_k[i](t - tau) over strict ancestors k
eta' = (A_d + E L C E') eta + B2~ nu~ + E L (C expm(A tau) r - y - Pi_b nu)    observer
nu~  = F~ eta                                                                  regulator
nu   = Pi_u nu~
u    = nu[i] + the sum of nu~_k[i](t - tau) over strict ancestors k
"""

from typing import Any

import numpy as np

from .._base import linalg
from .._core.model import Model
from .loop_shift import Gamma, rounding
from .solution import Solution
from .subteam import control_problem
from .wiring import Block, Signal, Wiring


def common_delay(solution: Solution) -> float | None:
    """The one delay between agents, if there is just one."""
    times = solution.network.times
    return None if len(times) > 1 else float(times.max(initial=0.0))


def expected_error(solution: Solution, tau: float) -> float:
    """A generous estimate of the form's rounding error, from each agent's own matrices."""
    team = solution.team
    linked = np.isfinite(solution.network.arrival)
    generators = [agent.A for agent, row in zip(team._statement.agents, linked) if row.sum() > 1]
    senders = [alone for alone, column in zip(team._alone, linked.T) if column.sum() > 1]
    generators += [Gamma(alone.problem, len(alone.u), tau).H for alone in senders]
    return rounding(generators, tau) if generators else 0.0


def _sent(solution: Solution, k: int) -> tuple[Signal, Signal]:
    """Agent k's `eta` and `nu~`."""
    shop = solution.workshop(k)[0]
    n, m = solution.size(k, "states"), solution.size(k, "inputs")
    return shop.signal("eta", n), shop.signal("nu_tilde", m)


def message(solution: Solution, k: int, j: int) -> list[Signal]:
    """What agent j needs of agent k's `eta` and `nu~`."""
    eta, nu_tilde = _sent(solution, k)
    return [eta[solution.share(k, j, "states")], nu_tilde[solution.share(k, j, "inputs")]]


def _links(solution: Solution, i: int, tau: float) -> list[Block]:
    shop, names, links = solution.workshop(i)[0], solution.team.names, []
    for k in solution.network.senders(i):
        sent = message(solution, k, i)
        arrived = [shop.signal(f"{s.name}_from_{names[k]}", len(s)) for s in sent]
        links.append(shop.delay(f"delay_{names[k]}", "link", tau, sent, arrived))
    return links


def wire(solution: Solution, i: int) -> Wiring:
    """The blocks of agent i."""
    (shop, y, u), order = solution.workshop(i), solution.descendants(i)
    agent, L = solution.team._statement.agents[i], solution.team._filters[i].L
    tau, last = common_delay(solution) or 0.0, solution.reactions[i].stages[-1]
    problem = control_problem(solution.team._statement, tuple(order))
    gamma = Gamma(problem, len(u), tau if len(order) > 1 else 0.0)
    x, (n, m), p = last.states_of(order), problem.B.shape, len(y)
    F = gamma.F(last.solution.X[np.ix_(x, x)], last.solution.F[np.ix_(last.inputs_of(order), x)])
    E = np.eye(n, len(agent.A))
    EL, C2 = E @ L, agent.C @ E.T

    eta, nu_tilde = _sent(solution, i)
    nu, b, seen = shop.signal("nu", m), shop.signal("b", p), shop.signal("seen", p)
    observer = Model(
        problem.A + EL @ C2, np.hstack([-EL, gamma.B2]), np.eye(n), np.zeros((n, p + m))
    )
    pi_u = gamma.pi_u(**shop.names("Pi_u", [nu_tilde], [nu]))
    pi_b = gamma.pi_b(C2, **shop.names("Pi_b", [nu], [b]))
    green: dict[str, Any] = {"depends_on_delay": True}
    blocks = [
        shop.linear("observer", "observer", observer, [seen, nu_tilde], [eta], state=eta, **green),
        shop.linear("regulator", "regulator", Model.static(F), [eta], [nu_tilde], **green),
        Block("Pi_u", "fir", pi_u, (nu_tilde,), (nu,), True),
        Block("Pi_b", "fir", pi_b, (nu,), (b,), True),
    ]
    links, terms = _links(solution, i, tau), [y, b]
    if links:
        advance = Model.static(np.tile(agent.C @ linalg.expm(agent.A, tau), len(links)))
        terms.append(shop.signal("known", p))
        r = [link.outputs[0] for link in links]
        blocks += [*links, shop.linear("advance", "gain", advance, r, terms[-1:], **green)]
    blocks.append(shop.sum("measurement", terms, seen, [1, 1, -1][: len(terms)]))
    blocks.append(shop.sum("control", [nu[: len(u)], *(link.outputs[1] for link in links)], u))
    return Wiring(tuple(blocks), y, u, (eta, nu_tilde) if len(order) > 1 else ())
