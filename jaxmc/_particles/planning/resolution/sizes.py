"""Signs that the systems are too small for the law of large numbers, so that their halves show no bias."""

import dataclasses

import numpy as np

from jaxmc._jax.internals import Idiom
from jaxmc._jax.tracing.function import functions_in
from jaxmc._jax.tracing.values import float_type
from jaxmc._particles.accuracy.assessment import Assessment, jobs_of
from jaxmc._particles.accuracy.companions import cheap_level
from jaxmc._particles.design import Design, Job, power_of_two
from jaxmc._particles.methods.cost import counted_cost
from jaxmc._particles.planning.forecast import most_particles
from jaxmc._particles.planning.pilots import Pilots
from jaxmc._particles.planning.resolution.finding import Finding
from jaxmc._particles.running.batch import in_working_precision
from jaxmc._particles.running.executor import Executor
from jaxmc._particles.running.features import averaged_at, survey
from jaxmc._particles.running.final_states import FinalCloud
from jaxmc._particles.scheme.samplers import SAMPLERS
from jaxmc._problem import policy
from jaxmc._problem.questions import Stationary

_COMPARED, _COMPONENTS, _PLACES = 1024, 16, 17
"""Systems are compared by so many particles, in so many components, at so many quantiles. Cost only."""
_STRETCHES = (3.0, 8.0, 64.0)


def _feeds_back(now: Assessment) -> bool:
    """Whether the dynamics depend on the mean field m."""
    equation = now.runs.problem.equation
    dynamics = (equation.drift, equation.diffusion, equation.common_diffusion, equation.events)
    return any(one.reads("m") for one in functions_in(dynamics))


def _growth(now: Assessment) -> int:
    """The factor by which systems grow. It multiplies the cost by 8, or for a sum over pairs by 16."""
    return 4 if now.runs.problem.pairs(now.design.hierarchy[0].plan) else 8


def _if_affordable(now: Assessment, particles: int) -> Design | None:
    """The design with systems of this size, unless that is too much to spend on a suspicion."""
    problem, design = now.runs.problem, now.design.with_particles(particles)
    if particles > most_particles(problem):
        return None
    design = design.replace(replicates=policy.FEWEST_REPLICATES)
    cost = sum(counted_cost(job.plan, problem.pairs(job.plan)) for job in jobs_of(problem, design))
    return design if cost * design.replicates <= policy.MOST_ON_SUSPICION else None


def _draws_for_one(now: Assessment) -> float:
    """The number of initial draws per effective sample, for the feature whose mean rests on the fewest.

    That is E c² / (E c)² for the feature's departures c, as in Kish's effective sample size.
    """
    problem, final = now.runs.problem, now.runs.tallies[now.design.hierarchy[0]].final
    equation, width = problem.equation, final.states.shape[1]
    later = np.resize(final.states, (policy.FEWEST_PARTICLES, width))
    mean, square, later = (np.asarray(one, float) for one in survey(problem, now.design.sampler, later))
    # What has become common by the horizon did not rest on the few that started so.
    counts = (mean > 0) & ((later >= square / mean / 2).mean(0) <= policy.RARE)
    counts[:width] = mean[:width] > 0
    observed = slice(width, width + equation.traits.observed.size)
    counts[observed] &= mean[observed] > policy.SLIGHT_SHARE * now.runs.allowed.min()
    return float((square / mean**2)[counts].max(initial=1.0))


def start_is_rare(now: Assessment, pilots: Pilots) -> Finding | None:
    """A survey of the initial law finds a part that matters, and that the sampler does not favour."""
    equation, design = now.runs.problem.equation, now.design
    favoured = SAMPLERS[design.sampler].favours_rare or not equation.has_rare_starts
    if favoured and not equation.initial.hides_rare_parts:
        return None
    if (label := ("starts", design.sampler)) not in pilots.seen:
        pilots.seen[label] = _draws_for_one(now)
    draws = pilots.seen[label]
    # Without feedback it is enough that the systems hold some between them.
    needed = power_of_two(
        policy.FEWEST_OF_A_PART * draws / (1 if _feeds_back(now) else policy.FEWEST_REPLICATES)
    )
    if design.base >= needed:
        return None
    symptom = (
        f"about one start in {draws:.1g} is unlike the rest, too few for systems of {design.base} particles"
    )
    return Finding(symptom, _if_affordable(now, needed))


def _unseen_terms(now: Assessment) -> list[np.ndarray]:
    """For each entry of m whose integrand is constant on the sample, its change at a particle elsewhere.

    That is the change on the nearest stretched copy of the cloud; or, if none has one, that of an indicator.
    """
    problem, clouds = now.runs.problem, now.runs.tallies[now.design.hierarchy[0]].clouds
    states, found = np.concatenate([one.states for one in clouds]), []
    copies = [averaged_at(problem, states.mean(0) + k * (states - states.mean(0))) for k in _STRETCHES]
    for interaction, values, *stretched in zip(
        problem.equation.interactions, averaged_at(problem, states), *copies, strict=True
    ):
        term = np.where(values[0] > 0, -values[0], 1.0)
        for changes in (np.nan_to_num(copy - values[0], posinf=0, neginf=0) for copy in stretched[::-1]):
            term = np.where(changes.any(0), changes.sum(0) / np.maximum((changes != 0).sum(0), 1), term)
        found.append(term * (np.ptp(values, axis=0) == 0) * (not interaction.pointwise))
    return found


def _response(now: Assessment, nudges: list[np.ndarray]) -> float:
    """The change in the answer, in tolerances, if these are added to m.

    Nothing has grown in the runs so far, so their steps may be too long for a growth. They are shortened
    for as long as that doubles the response.
    """
    problem, level = now.runs.problem, cheap_level(now.design)

    def held(share: float, job: Job) -> np.ndarray:
        pairs = zip(problem.equation.interactions, nudges, strict=True)
        nudged = tuple(one.nudged(in_working_precision(share * by)) if by.any() else one for one, by in pairs)
        executor = Executor(
            dataclasses.replace(problem, equation=problem.equation.replace(interactions=nudged))
        )
        executor.run([job], policy.FEWEST_REPLICATES, lambda _: True)
        return executor.tallies[job].held().mean(1)

    before = -1.0
    while True:
        response = float((np.abs(held(1, level) - held(0, level)) / now.runs.allowed).max())
        if not 2 * before < response <= policy.ACCEPTED or level.plan.steps >= policy.PATIENT_STEPS:
            return response
        before, level = response, level.varied(steps=4 * level.plan.steps)


def unseen_event_feeds_back(now: Assessment, pilots: Pilots) -> Finding | None:
    """No particle has met an event that m counts, and the answer would change if one had.

    An event that n particles miss may have the probability 3/n. A level runs again with that much of it in m.
    """
    design, equation = now.design, now.runs.problem.equation
    averaged = functions_in([one.integrand for one in equation.interactions if not one.pointwise])
    # The sampler and the survey see to rare starts. Noise or a later jump can bring an event about too.
    random = equation.diffusion is not None or equation.events
    peaks = zip(equation.interactions, now.runs.tallies[design.hierarchy[0]].peaks, strict=True)
    quiet = [one.needs_losses and peak[0] * design.steps < policy.RARE for one, peak in peaks]
    counts = any(quiet) or any(f.rough("y") for f in averaged)
    if "events" in pilots.seen or not (random and counts and _feeds_back(now)):
        return None
    chance, terms = 2 * policy.MISSED_EVENT / (design.large * design.replicates), _unseen_terms(now)
    # A flux counts each event as a rate.
    terms = [
        np.full(1, 1 / design.horizon) if rare else term for rare, term in zip(quiet, terms, strict=True)
    ]
    if (
        any(term.any() for term in terms)
        and not _response(now, [chance * term for term in terms]) <= policy.ACCEPTED
    ):
        symptom = (
            f"hardly a particle met an event that m counts, and a chance of {chance:.1g} moves the answer"
        )
        return Finding(symptom, _if_affordable(now, _growth(now) * design.large))
    pilots.seen["events"] = True
    return None


def few_carry_m(now: Assessment, pilots: Pilots) -> Finding | None:
    """A few particles of each system carry an exponential moment, whose bias then falls far slower than 1/N.

    Their effective number is (Σ|c|)² / Σc², for the departures c of the function from its median.
    """
    problem, design = now.runs.problem, now.design
    steep = [
        not one.pointwise and one.integrand is not None and one.integrand.shows(Idiom.EXPONENTIAL)
        for one in problem.equation.interactions
    ]
    if not any(steep) or not _feeds_back(now):
        return None
    clouds = now.runs.tallies[design.hierarchy[0]].clouds
    states, masses = (
        np.concatenate([one.states for one in clouds]),
        np.concatenate([one.masses for one in clouds]),
    )
    values = np.hstack(
        [one for one, counts in zip(averaged_at(problem, states), steep, strict=True) if counts]
    )
    centre = np.median(values, 0)
    parts = np.abs(values - centre) * masses[:, None]
    # Departures that are small beside the mean itself do not carry it.
    effective = np.square(parts.sum(0) + np.abs(centre) * masses.sum()) / np.square(parts).sum(0)
    fewest = float(np.nan_to_num(effective, nan=np.inf).min())
    if fewest >= policy.FEWEST_OF_A_PART and fewest * design.base / len(masses) >= policy.FEWEST_EFFECTIVE:
        return None
    symptom = f"very few of a system's {design.base} particles carry an exponential moment in m"
    return Finding(symptom, _if_affordable(now, _growth(now) * design.base))


def _scatter(clouds: list[FinalCloud]) -> np.ndarray:
    """By component, ∫ sd F(x) dx over the systems' distribution functions F; or 0 if chance explains it."""
    stride = -(-clouds[0].states.shape[1] // _COMPONENTS)
    count = min(_COMPARED, *(len(one.masses) for one in clouds))
    states = np.array([one.states[:count, ::stride] for one in clouds])
    masses = np.array([one.masses[:count] / one.masses[:count].sum() for one in clouds])
    pooled = np.sort(states.reshape(-1, states.shape[-1]), 0)
    places = pooled[np.linspace(0.01 * len(pooled), 0.99 * len(pooled), _PLACES).astype(int)]
    shares = np.array([np.einsum("sn,snd->sd", masses, states <= place) for place in places[:-1]])
    chance = shares.mean(1) * (1 - shares.mean(1)) * np.square(masses).sum(1).mean()
    excess = shares.var(1, ddof=1) - chance
    stands_out = (excess > np.maximum(policy.SCATTERED**2, policy.SURELY * chance)).any(0)
    scatter = (np.sqrt(np.maximum(excess, 0)) * np.diff(places, axis=0)).sum(0)
    rounded = scatter < policy.SCATTER_OF_ROUNDING * np.finfo(float_type()).eps * np.abs(places).max(0)
    return np.where(stands_out & ~rounded, scatter, 0)


def systems_scatter(now: Assessment, pilots: Pilots) -> Finding | None:
    """The systems end in different laws, and larger ones have not been seen to end closer together.

    Their scatter should fall as N^-½, and passes at half that rate. Feedback that amplifies their noise
    until it saturates, as from an unstable state, leaves the same scatter at every N.
    """
    problem, design = now.runs.problem, now.design
    if problem.randomness.is_random or isinstance(problem.question, Stationary) or not _feeds_back(now):
        return None
    scatter = _scatter(now.runs.tallies[design.hierarchy[0]].clouds)
    seen = pilots.seen.setdefault("scatters", {})
    allowed = [old * (size / design.base) ** 0.25 for size, old in seen.items() if size < design.base]
    seen[design.base] = scatter
    if (scatter <= np.max([0 * scatter, *allowed], 0)).all():
        return None
    symptom = f"systems of {design.base} particles end in different laws"
    return Finding(symptom, _if_affordable(now, _growth(now) * design.base))
