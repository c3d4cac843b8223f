"""A log holds no residuals. So a fit that has ended on values from its log lacks them, and its errors."""

from dataclasses import replace

import numpy as np

from fwax._algorithms.bbfwa import BBFWA
from fwax._algorithms.interface.fits import most_reserved
from fwax._evaluators.evaluator import Evaluator, evaluate
from fwax._runs.result import Result, Status
from fwax._search.campaign.campaign import Campaign, Plan


def lacks_errors(result: Result) -> bool:
    has_answer = result.success or result.status == Status.NOT_CONVERGED
    return has_answer and bool(np.isnan(result.residuals).any() or np.isnan(result.covariance).any())


def with_errors_measured(result: Result, plan: Plan, x: np.ndarray, evaluator: Evaluator) -> Result:
    """A fit that starts at the answer `x` and is on target at once does nothing but measure. It costs no budget."""
    task = replace(plan.task.seeking(None, None), x0=x, target=2 * result.fun + 1, budget=2 * most_reserved(len(x)))
    campaign, calls = Campaign.begin(plan._replace(algorithm=BBFWA(sparks=2 * len(x) + 1), task=task)), []
    while job := campaign.ask():
        for finished in evaluate(evaluator, job):
            campaign.tell(finished)
            calls.append(finished.outcome.residuals)
    if calls[0] is None:  # the call at the answer has failed
        return result
    measured = campaign.summary().result
    if result.status == Status.NOT_CONVERGED and measured.converged:
        result = replace(result, status=Status.BUDGET, converged=True)
    return replace(result, residuals=calls[0][0], x_error=measured.x_error, covariance=measured.covariance)
