"""Draws from the posterior of a model's parameters."""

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

_MOST_DRAWS = 10_000_000


@dataclass(frozen=True)
class Sample:
    """A fleet, a model and draws from its posterior."""

    fleet: Fleet
    spec: Specification
    blocks: FleetBlocks
    priors: dict[str, Prior]
    chains: Chains
    seed: int
    closed_form: GammaPrior | None  # the posterior itself, where it has one

    @cached_property
    def diagnostics(self) -> dict[str, list[float]]:
        """Each free parameter's R-hat and effective sample size."""
        rows = {name: self.spec.parameters.position[name] for name in self.priors}
        chains = {name: np.ascontiguousarray(self.chains.linked[i]) for name, i in rows.items()}
        with engines.using("xla"):  # It needs a Fourier transform, which NumPy's engine lacks.
            return {name: np.asarray(diagnose(None, x)).tolist() for name, x in chains.items()}

    def thinned(self, most: int) -> np.ndarray:
        """At most this many evenly spaced (p, draws) linked draws."""
        linked = self.chains.linked.reshape(len(self.chains.linked), -1)
        return linked[:, :: -(-linked.shape[1] // most)]

    def systems(self, most: int) -> SystemPosteriors:
        """The systems' posteriors, with at most this many draws as their nodes."""
        linked = self.thinned(most)[..., None]
        nodes = Nodes(np.full(linked.shape[1:], 1 / linked.shape[1]), linked, None)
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
    """`sizes` is the number of chains, and the draws and warm-up steps of each."""
    model, parameters = spec.model, spec.parameters
    model.require_density("given a posterior")
    if not parameters.free:
        raise InputError("Every parameter is fixed, so there is nothing to sample.")
    chains, draws = (
        check_whole("chains", sizes[0], least=2),
        check_whole("draws", sizes[1], least=20),
    )
    warmup, seed = check_whole("warmup", sizes[2]), check_whole("seed", seed, least=0)
    if chains * (draws + warmup) > _MOST_DRAWS:
        raise InputError(
            f"{chains * (draws + warmup):,} steps exceed the limit of {_MOST_DRAWS:,}."
        )
    blocks = single_blocks(fleet, spec)
    priors = choose_priors(spec, blocks.arrays[0].scaling, given)
    first = next(iter(priors.values()))
    one_constant_rate = model.offers.trend is None and model.dispersion is None
    if one_constant_rate and not spec.coding.terms and first.family in ("gamma", "exponential"):
        prior = GammaPrior(first.a, first.b) if first.family == "gamma" else GammaPrior(1, first.a)
        exact = prior.update(int(fleet.failures.sum()), float(fleet.exposure.sum()))
        generator, shape = np.random.default_rng(make_key(seed, "gamma")), (1, chains, draws)
        # In logarithms, which a shape near 0 cannot underflow.
        linked = np.log(generator.gamma(exact.alpha + 1, 1 / exact.theta, shape))
        linked -= generator.exponential(1 / exact.alpha, shape)
        drawn = Chains(linked, np.zeros(shape[1:], bool))
        return Sample(fleet, spec, blocks, priors, drawn, seed, exact)
    held = {k: Prior("fixed", parameters.link_value(k, x), 0, "") for k, x in spec.fixed.items()}
    every = [(held.get(name) or priors[name], block) for name, block in parameters.block_of.items()]
    coordinates = (Coordinate(p.family, x.link, is_positive(x), x.role) for p, x in every)
    numbers = np.array([(prior.a, prior.b) for prior, _ in every], float)
    space = Space(model, tuple(coordinates))
    drawn = run_chains(space, blocks.arrays[0], numbers, chains, draws, warmup, seed)
    return Sample(fleet, spec, blocks, priors, drawn, seed, None)
