"""Draws from the posterior of a model's parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpeb.bayes.density import Coordinate, Space
from jaxpeb.bayes.nuts import Chains, diagnose, run_chains
from jaxpeb.bayes.priors import Prior, choose_priors, is_positive
from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, check_whole
from jaxpeb.estimation.fitting import single_blocks
from jaxpeb.models.interface.posterior import Nodes, SystemPosteriors
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.sampling.bits import make_key
from jaxpeb.planning.prior import GammaPrior

_MOST_STEPS = 10_000_000  # of all the chains: a round bound, of 80 MB for each parameter's draws
_FEWEST_CHAINS = 2  # R-hat compares chains,
_FEWEST_DRAWS = 20  # and the halves of each.


@dataclass(frozen=True)
class Sample:
    """A fleet, a model and draws from its posterior.

    Attributes:
        priors: Those of the free parameters.
        closed_form: The posterior itself, for a constant rate with a gamma prior.
    """

    fleet: Fleet
    spec: Specification
    blocks: FleetBlocks
    priors: dict[str, Prior]
    chains: Chains
    seed: int
    closed_form: GammaPrior | None

    @cached_property
    def diagnostics(self) -> dict[str, list[float]]:
        """Each free parameter's R-hat and effective sample size."""
        found = {}
        with engines.using("xla"):  # It needs a Fourier transform, which NumPy's engine lacks.
            for name in self.priors:
                draws = self.chains.linked[self.spec.parameters.position[name]]
                found[name] = np.asarray(diagnose(None, np.ascontiguousarray(draws))).tolist()
        return found

    @property
    def pooled(self) -> np.ndarray:
        """The (p, draws) linked draws of all the chains."""
        return self.chains.linked.reshape(len(self.chains.linked), -1)

    def thinned(self, most: int) -> np.ndarray:
        """At most this many of the `pooled` draws, evenly spaced."""
        linked = self.pooled
        spacing = math.ceil(linked.shape[1] / most)
        return linked[:, ::spacing]

    def systems(self, most: int) -> SystemPosteriors:
        """The systems' posteriors, with at most this many draws as their nodes."""
        linked = self.thinned(most)
        draws = linked.shape[1]
        equal_weights = np.full((draws, 1), 1 / draws)
        nodes = Nodes(equal_weights, linked[..., None], None)
        return self.spec.model.posteriors(self.blocks, np.array([0]), nodes)


# A chain magnifies any difference in rounding, so only one engine gives a seed the same draws.
@engines.using("xla")
def draw_sample(
    fleet: Fleet,
    spec: Specification,
    given: Mapping[str, str] | None,
    sizes: tuple[int, int, int],
    seed: int,
) -> Sample:
    """Draws from the posterior: in closed form where it has one, and otherwise by NUTS.

    Args:
        given: The user's priors, as text. The other parameters get the model's defaults.
        sizes: The number of chains, and the draws and warm-up steps of each.
    """
    spec.model.require_density("given a posterior")
    if not spec.parameters.free:
        raise InputError("Every parameter is fixed, so there is nothing to sample.")
    chains, draws, warmup = sizes
    chains = check_whole("chains", chains, least=_FEWEST_CHAINS)
    draws = check_whole("draws", draws, least=_FEWEST_DRAWS)
    warmup = check_whole("warmup", warmup)
    seed = check_whole("seed", seed, least=0)
    steps = chains * (draws + warmup)
    if steps > _MOST_STEPS:
        raise InputError(f"{steps:,} steps exceed the limit of {_MOST_STEPS:,}.")

    fleet = spec.coding.prepared(fleet)
    blocks = single_blocks(fleet, spec)
    (arrays,) = blocks.arrays
    priors = choose_priors(spec, arrays.scaling, given)
    if conjugate := _conjugate_prior(spec, priors):
        exact = conjugate.update(int(fleet.failures.sum()), float(fleet.exposure.sum()))
        drawn = _draw_gamma(exact, chains, draws, seed)
    else:
        exact = None
        space, numbers = _space_of(spec, priors)
        drawn = run_chains(space, arrays, numbers, chains, draws, warmup, seed)
    return Sample(fleet, spec, blocks, priors, drawn, seed, exact)


def _conjugate_prior(spec: Specification, priors: dict[str, Prior]) -> GammaPrior | None:
    """The rate's prior, if the model is one constant rate and that prior is a gamma."""
    model = spec.model
    if model.offers.trend is not None or model.dispersions or spec.coding.terms:
        return None
    prior = next(iter(priors.values()))
    if prior.family == "gamma":
        return GammaPrior(prior.a, prior.b)
    if prior.family == "exponential":
        return GammaPrior(1, prior.a)
    return None


def _draw_gamma(posterior: GammaPrior, chains: int, draws: int, seed: int) -> Chains:
    """Independent draws of the log rate.

    A gamma(alpha) variable is a gamma(alpha + 1) times U^(1 / alpha), for a uniform U. In
    logarithms, that form cannot underflow when alpha is near 0.
    """
    generator = np.random.default_rng(make_key(seed, "gamma"))
    shape = (1, chains, draws)
    linked = np.log(generator.gamma(posterior.alpha + 1, 1 / posterior.theta, shape))
    linked -= generator.exponential(1 / posterior.alpha, shape)
    return Chains(linked, divergent=np.zeros((chains, draws), bool))


def _space_of(spec: Specification, priors: dict[str, Prior]) -> tuple[Space, np.ndarray]:
    """The posterior's coordinates, and the (p, 2) numbers of the priors."""
    coordinates = []
    numbers = []
    for name, block in spec.parameters.block_of.items():
        if name in spec.fixed:
            prior = Prior("fixed", spec.parameters.link_value(name, spec.fixed[name]), 0, "")
        else:
            prior = priors[name]
        coordinates.append(Coordinate(prior.family, block.link, is_positive(block), block.role))
        numbers.append((prior.a, prior.b))
    return Space(spec.model, tuple(coordinates)), np.array(numbers, float)
