"""A stored precoder's rate at another age, on its channel drawn or read again."""

import numpy as np

from bsnode.algorithms.linalg import adjoint
from bsnode.algorithms.power import rule_of
from bsnode.errors import InputError
from bsnode.options import Method
from orchestrator.evaluation.rates import Rates
from orchestrator.evaluation.using import Use
from orchestrator.results.result import Result
from orchestrator.results.schema import Rate
from orchestrator.results.totals import scheme_of
from orchestrator.results.uploads import Uploads
from orchestrator.runs.inputs import check_unchanged, find_inputs
from orchestrator.spec import Spec
from orchestrator.world.timeline import Timeline


def rate_again(result: Result, spec: Spec, use: Use, uploads: Uploads | None) -> Rate | None:
    """None where that needs a new solve: after several blocks, for a scheme that is designed for
    its age, for an x that has not arrived at RZF, or when the run's inputs are gone."""
    scheme, arrays = scheme_of(result.data), result.arrays
    if len(result.blocks) > 1 or "fresh" in scheme["needs"] or result.events:
        return None
    if spec.is_trace or spec.predict:
        return None
    plain = spec.model_copy(update={"topology": "mesh", "algorithm": Method().algorithm})
    try:
        inputs = find_inputs(plain, uploads, {})
        check_unchanged(inputs, result.inputs)
        scenario = Timeline(plain, inputs).for_run(plain).first
    except InputError:
        return None
    rates = Rates(spec, scenario, rule_of(spec))
    if "W" in arrays:
        weights = np.zeros_like(scenario.h)
        weights[:, scenario.serving] = adjoint(arrays["W"])
        return rates.rate(rates.of_precoder(weights), use)
    if "G" in arrays:
        return rates.rate(rates.of_precoder(arrays["G"]), use)
    arrived = rates.if_arrived(arrays["x"], arrays.get("stream_scale"))
    return rates.rate(arrived if scheme["aims_at_rzf"] else None, use)
