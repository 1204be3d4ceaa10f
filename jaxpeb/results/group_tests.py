"""`Fits.test`: the likelihood ratio where its chi-square holds, and otherwise a permutation."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxpeb.data.fleet import Fleet, select_systems
from jaxpeb.errors import InputError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.inference.hypotheses import group_residuals
from jaxpeb.inference.hypotheses.deviances import likelihood_ratio
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.models.specification import Specification
from jaxpeb.results.fit import Fit, specification_of
from jaxpeb.results.specifying import carried_over

# With fewer arrangements, the permutation's p-value is so coarse that it wastes much of its size.
_FINE_ARRANGEMENTS = 100
# Outside these p-values, a test's excess of rejections would not change its verdict.
_DOUBTFUL_P = (0.001, 0.1)


def compare_groups(
    fleet: Fleet,
    whole: Specification,
    groups: Mapping[str, np.ndarray],
    fits: Mapping[str, Fit],
    replicates: int,
    seed: int,
) -> tuple[Hypothesis[float], str]:
    """The test of the `groups`, of which some have `fits`; and a caution, or ""."""
    group = np.zeros(len(fleet), int)
    for i, systems in enumerate(groups.values()):
        group[systems] = i
    empty = [name for name, systems in groups.items() if not fleet.failures[systems].any()]
    can_compare_fits = len(fits) + len(empty) >= 2
    if len(fits) == len(groups) and group_residuals.chi_square_holds(fleet, whole, group):
        return _likelihood_ratio(fleet, whole, groups, fits, empty), ""

    arrangements = group_residuals.arrangements(group, whole.coding.site_of_each(fleet))
    systems_alike = not whole.model.dispersions and whole.model.offers.common_baseline
    if systems_alike and can_compare_fits and arrangements < _FINE_ARRANGEMENTS:
        # The model says that the failures are independent, so even single systems can be compared.
        test = _likelihood_ratio(fleet, whole, groups, fits, empty)
        low, high = _DOUBTFUL_P
        caution = "With so few failures in a group, this test may find a difference too often."
        return test, caution if low < test.p_value < high else ""

    stand_in = whole.model.offers.stand_in
    pooled = _pooled(fleet, whole.under(stand_in) if stand_in else whole)
    test = group_residuals.permutation_test(
        pooled.records, pooled.spec, pooled.linked, group, replicates, seed
    )
    if arrangements < group_residuals.FEWEST_ARRANGEMENTS:
        units = "sites" if whole.coding.sites else "systems"
        return test, f"The groups have too few {units} for any difference to be clear at 5%."
    return test, ""


def _likelihood_ratio(
    fleet: Fleet,
    whole: Specification,
    groups: Mapping[str, np.ndarray],
    fits: Mapping[str, Fit],
    empty: Collection[str],
) -> Hypothesis[float]:
    """The groups' own fits against one of them all. One with failures but no fit is left out."""
    systems = np.sort(np.hstack([groups[name] for name in (*fits, *empty)]))
    pooled = _pooled(select_systems(fleet, systems), whole)

    # A group without failures has one parameter, a rate of 0, and a log-likelihood of 0.
    parameters = sum(len(specification_of(fit).parameters.free) for fit in fits.values())
    freedom = parameters + len(empty) - len(pooled.parameters.free)
    if freedom < 1:
        raise InputError("The groups have no free parameter in which they could differ.")
    loglik = np.array(sum(fit.loglik for fit in fits.values()))
    deviance, p = likelihood_ratio(loglik, pooled.solution.loglik[0], freedom)
    return Hypothesis("likelihood-ratio", float(deviance), float(p), float(p))


def _pooled(fleet: Fleet, whole: Specification) -> Fitted:
    spec = carried_over(whole, fleet)
    return fit_one(spec.coding.prepared(fleet), spec)
