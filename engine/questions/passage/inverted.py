"""The Laplace methods, as methods for a passage."""

from functools import partial

from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.laplace.passage import laplace_passage
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.quantities import Wanted
from sojourn.engine.questions.passage.answer import PassageMethod


def _inverted(series: str, job: Job, chain: AbsorbingChain, wanted: Wanted) -> Distribution:
    # A chain that every rank has copied is no longer the job's, so only one copy may save.
    saves = chain.comm is job.comm
    with job.progress.stage("solve"):
        return laplace_passage(
            chain,
            series,
            times=wanted.times,
            quantiles=wanted.quantiles,
            usual_quantiles=wanted.usual_quantiles,
            tolerance=job.tolerance,
            group_size=wanted.group_size if saves else None,
            checkpoint=job.checkpoint if saves else None,
            linear=job.linear,
            progress=job.progress,
        )


EULER, LAGUERRE = (
    PassageMethod(partial(_inverted, name), name, farmed=True) for name in ("euler", "laguerre")
)
