"""A call's arguments, checked and paired, before any row is read."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fsu_dask.inputs.cubes import Cube, cube_of, shared_rows
from fsu_dask.inputs.table import Arguments
from fsu_dask.jobs.like import Like
from fsu_dask.points.places import Points
from fsu_dask.quantile_fits.checks import check_for_quantiles
from fsu_dask.results.labelling import WITHIN_ROWS
from fsu_dask.rows.flat import flat_rows
from fsu_dask.rows.rows import Rows
from fsu_dask.rows.series import series_rows
from fsu_dask.stages.sample.job import Job, arguments_of, job_on, table_of
from fsu_dask.stages.sample.scan import Summary


class Request(NamedTuple):
    job: Job
    cube: Cube | None  # if `dim` leaves several series
    like: Like | None
    at: Any

    @classmethod
    def of(cls, x: Any, y: Any, keywords: Mapping[str, Any]) -> "Request":
        like = None if keywords.get("like") is None else Like.of(keywords["like"])
        select = like.select if like else None
        return cls.on(arguments_of(x, y, keywords, select), keywords, like, [y, x])

    @classmethod
    def on(
        cls,
        given: Arguments,
        keywords: Mapping[str, Any],
        like: Like | None,
        sources: Sequence[Any],
    ) -> "Request":
        """`sources` are the arguments that `given` came from, that which leads the result first."""
        cube = None
        if like:
            like.name(given)
            keywords = like.keywords(keywords, regression=bool(given.responses))
        if keywords.get("dim") is not None:
            cube = cube_of(given, keywords["dim"], sources)
            cube = cube if cube.across else None
        if cube:  # it has the labels, and makes its own rows where those are needed
            given = given._replace(by=None)
            given = shared_rows(given, cube) if cube.shares_first(len(given.axes)) else given
        table = table_of(given, {} if cube else keywords)
        job = like.job(table, keywords) if like else job_on(table, keywords)
        if job.options.quantile:
            check_for_quantiles(job)
        if _stays_within_rows(job, bool(cube or table.by), like):
            job = job.asking(within_rows=True)
        return cls(job, cube, like, keywords.get("at"))

    def rows(self) -> Rows:
        """This is where the rows are first read."""
        if self.cube is None:
            has_own_widths = bool(self.like and self.like.settings.own_widths)
            return Rows.of(self.job, must_look=has_own_widths or bool(self.job.options.quantile))
        if self.cube.by or self.job.model.row_widths or self.job.table.cluster:
            return flat_rows(self.job, self.cube)
        return series_rows(self.job, self.cube)

    def points(self) -> Points | None:
        """These are the points of `at`, unless that is the sample or there is a grid."""
        if self.job.options.at != "points":
            return None
        by = self.cube.by if self.cube else self.job.table.by
        return Points.given(self.job, self.at, (by.name or "group") if by else None)

    def covering(self, summary: Summary) -> "Request | None":
        """The grid of `like` grows if these rows need that. None means that it needn't."""
        return self._covering(self.job, summary)

    def suited_to(self, summary: Summary) -> "Request | None":
        """The job would have been this one if the rows had been known, or None if the same."""
        return self._covering(self.job.suited_to(summary), summary)

    def _covering(self, job: Job, summary: Summary) -> "Request | None":
        if self.like:
            job = self.like.covering(job, [summary.span(k) for k in range(job.model.n_axes)])
        return None if job is self.job else self._replace(job=job)


def _stays_within_rows(job: Job, has_sets: bool, like: Like | None) -> bool:
    """A chosen window may be far wider than a set, which alone would have no grid out there."""
    (axis, *others), is_fit = job.requests, job.model.n_responses > 0
    is_wanted = bool(like.settings.ds.attrs.get(WITHIN_ROWS) if like else axis.rule and has_sets)
    is_curve = is_fit and not others and axis.boundary == "open"
    return is_curve and is_wanted and job.options.at != "sample"
