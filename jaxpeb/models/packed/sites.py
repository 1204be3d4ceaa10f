"""Which site each system stands at, as kernels take it, and sums over the systems of a site."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb.models.packed.padding import bucket, round_up
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array

# Up to this many sites, a product with their matrix of 0 and 1 is quicker than scattered sums.
_MOST_DENSE_SITES = 32
_PADDING_STEP = 8  # of so few sites. A round choice, as the work on them is a small share.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sites:
    """The sites of a block of fleets.

    Attributes:
        of_system: (systems, lanes or 1): each one's site, from 0. The padding may have any.
        count: How many sites there is room for. Some may have no system.
    """

    of_system: Array
    count: int = field(metadata={"static": True})

    @classmethod
    def of(cls, of_system: np.ndarray) -> "Sites":
        """With room for a padded number of sites."""
        needed = int(of_system.max()) + 1
        few = needed <= _MOST_DENSE_SITES
        count = round_up(needed, _PADDING_STEP) if few else bucket(needed)
        return cls(of_system.astype(np.int32), count)

    def add(self, per_system: Array) -> Array:
        """The (sites, ..., lanes) sums of (systems, ..., lanes) values."""
        per_system = barrier(per_system)
        if self.of_system.shape[-1] > 1:
            in_one_lane = jax.vmap(self._add_rows, in_axes=-1, out_axes=-1)
            return barrier(in_one_lane(self.of_system, per_system))
        site = self.of_system[:, 0]
        if self.count > _MOST_DENSE_SITES:
            return barrier(self._add_rows(site, per_system))
        belongs = (site == jnp.arange(self.count)[:, None]).astype(per_system.dtype)
        return barrier(jnp.tensordot(belongs, per_system, 1))

    def spread(self, per_site: Array) -> Array:
        """Each system's own entry of (sites, ..., lanes) values, shaped (systems, ..., lanes)."""
        per_site = barrier(per_site)
        if self.of_system.shape[-1] > 1:
            in_one_lane = jax.vmap(_take_rows, in_axes=-1, out_axes=-1)
            return in_one_lane(self.of_system, per_site)
        return _take_rows(self.of_system[:, 0], per_site)

    def _add_rows(self, site: Array, rows: Array) -> Array:
        sums = jnp.zeros((self.count, *rows.shape[1:]), rows.dtype)
        return sums.at[site].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def _take_rows(site: Array, rows: Array) -> Array:
    return jnp.asarray(rows).at[site].get(mode="promise_in_bounds", wrap_negative_indices=False)
