"""The bandwidths that rules choose for a job's rows: for all of them, or for each set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.rows.clusters import survey_clusters
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.bandwidths import check_spread, ruled_bandwidths
from fsu_dask.stages.sample.digest import MOST_APART
from fsu_dask.stages.sample.examples import by_size
from fsu_dask.windows.chooser.brief import Brief, Chosen
from fsu_dask.windows.gathering import Gathered, choose_for_all, choose_for_few, choose_for_many
from fsu_dask.windows.natural_bounds import natural_boundary, within_reach
from fsu_dask.windows.picking import Picker
from fsu_dask.windows.profiles import (
    Profile,
    on_a_ladder,
    own_profiles,
    pooled_places,
    shared_profile,
)

_MOST_AXES_FOR_PARABOLAS = 2  # on more, they take many times as long as planes
_NEAR_WALL = 0.5  # of the rows' extent. The chooser ignores a natural bound that is farther.


class Choice(NamedTuple):
    profiles: Sequence[Sequence[Profile]]  # [class][axis]
    classes: np.ndarray | None  # of each set, if those have their own windows
    degree: int
    boundaries: Sequence[Boundary]  # natural ones may be beyond the windows' reach
    n_passes: int


def has_own_windows(rows: Rows) -> bool:
    job, shared = rows.job, rows.job.options.share_windows
    if shared == "auto":
        shared = bool(rows.series and job.model.n_responses) or bool(job.options.point_bandwidth)
    return not shared and bool(rows.has_sets or rows.series) and any(a.rule for a in job.requests)


def may_vary(model: Model) -> bool:
    """Cosines vary only as long series, whose products over several axes are too many."""
    is_cheap = model.kernel.has_edges and (model.n_axes == 1 or model.additive)
    return is_cheap or not model.kernel.has_exponentials


def choose_bandwidths(rows: Rows) -> Choice:
    """An axis that has its bandwidths given gets their median."""
    check_spread(rows.job, rows.summary)
    groups = rows.summary.groups
    if not (rows.has_sets or rows.series) or (groups is not None and groups.n_filled == 1):
        classes = np.zeros(rows.survey.n_sets, int) if has_own_windows(rows) else None
        choice = _for_one_set(rows)._replace(classes=classes)
    else:
        choice = _for_each_set(rows) if has_own_windows(rows) else _for_a_typical_set(rows)
    factors = [axis.adjust for axis in rows.job.requests]
    return choice._replace(
        profiles=[list(map(Profile.times, own, factors)) for own in choice.profiles],
        n_passes=choice.n_passes + _surveys_clusters(rows),
    )


def _for_one_set(rows: Rows) -> Choice:
    assert rows.sorter is not None
    ruled, brief = ruled_bandwidths(rows.job, rows.survey, rows.sorter), _brief(rows, True)
    brief = replace(brief, rules=[ruled.get(k, rule) for k, rule in enumerate(brief.rules)])
    if not any(brief.is_searched):
        ends = [np.array(rows.summary.span(k)) for k in range(len(brief.rules))]
        profiles = [
            Profile(z[:1], np.array([h]), z, float(h))
            for z, h in zip(ends, brief.rules, strict=True)
        ]
        return Choice([profiles], None, brief.degrees[0], brief.boundaries, 0)
    return _apart(rows, brief, choose_for_all(rows, brief))


def _for_each_set(rows: Rows) -> Choice:
    """A set without rows, or without a spread, gets the windows of a typical one."""
    picker = Picker.of(rows)
    sets = np.flatnonzero(picker.sizes)
    are_few = len(sets) <= MOST_APART
    brief = replace(_brief(rows, are_few), is_rough=not are_few)
    found = (choose_for_few if are_few else choose_for_many)(picker, brief, sets)
    found = _with_a_spread(found, brief)
    if are_few:
        choice, codes = _apart(rows, brief, found), np.arange(len(found.sets))
    else:
        place = _best_degree(found.chosen)
        profiles, codes = on_a_ladder(found.chosen, place, bool(brief.model.n_responses))
        choice = Choice(profiles, None, brief.degrees[place], _boundaries(rows), found.n_passes)
    each = list(choice.profiles)
    classes = np.full(len(picker.sizes), len(each))
    classes[found.sets] = codes
    if len(found.sets) < len(classes):
        each.append(_for_the_rest(rows, found.chosen, each))
    return choice._replace(profiles=each, classes=classes)


def _for_a_typical_set(rows: Rows) -> Choice:
    """A density's widths don't vary, since no one set would keep its mass."""
    is_fit = bool(rows.job.model.n_responses)
    brief = _brief(rows, is_fit)
    picker = Picker.of(rows) if rows.has_sets else Picker.of_some_series(rows)
    if not len(sets := by_size(picker.sizes)):
        return _for_one_set(rows)
    found = _with_a_spread(choose_for_few(picker, brief, sets), brief)
    choice, profiles = _apart(rows, brief, found), []
    for k, of_sets in enumerate(zip(*choice.profiles, strict=True)):
        places = pooled_places(found.chosen.places[:, k])
        places[[0, -1]] = rows.summary.span(k)
        profiles.append(shared_profile(of_sets, places, brief.boundaries[k], is_fit))
    return choice._replace(profiles=[profiles], n_passes=found.n_passes if rows.has_sets else 1)


def _apart(rows: Rows, brief: Brief, found: Gathered) -> Choice:
    place = _best_degree(found.chosen)
    profiles = own_profiles(found.chosen, place, brief.boundaries)
    return Choice(profiles, None, brief.degrees[place], _boundaries(rows), found.n_passes)


def _best_degree(chosen: Chosen) -> int:
    """All the sets have the same."""
    return int(chosen.scores.sum(axis=0).argmin())


def _with_a_spread(found: Gathered, brief: Brief) -> Gathered:
    """If no set has a spread on all the chosen axes, they all stay."""
    places, are_ruled = found.chosen.places, [isinstance(rule, str) for rule in brief.rules]
    kept = np.flatnonzero((places[:, are_ruled, -1] > places[:, are_ruled, 0]).all(axis=1))
    if not len(kept):
        return found
    return found._replace(chosen=found.chosen.of_sets(kept), sets=found.sets[kept])


def _for_the_rest(
    rows: Rows, chosen: Chosen, profiles: Sequence[Sequence[Profile]]
) -> list[Profile]:
    rest = []
    for k, of_classes in enumerate(zip(*profiles, strict=True)):
        places, ruled = pooled_places(chosen.places[:, k]), float(np.median(chosen.ruled[:, k]))
        places[[0, -1]] = rows.summary.span(k)
        h = np.median([own.typical for own in of_classes], keepdims=True)
        rest.append(Profile(places[:1], h, places, ruled))
    return rest


def _brief(rows: Rows, varies: bool) -> Brief:
    job, model = rows.job, rows.job.model
    rules = [
        a.rule or float(np.median(a.bandwidth if a.bandwidth is not None else 1))
        for a in job.requests
    ]
    is_free = job.options.degree == "auto" and all(axis.adapts for axis in job.requests)
    is_free &= model.n_axes <= _MOST_AXES_FOR_PARABOLAS and not (model.ridge or model.lasso)
    near = []
    for k, boundary in enumerate(_boundaries(rows)):
        low, high = rows.summary.span(k)
        margin = _NEAR_WALL * high - _NEAR_WALL * low
        near.append(within_reach(boundary, low - margin, high + margin))
    varying = [varies and axis.adapts and may_vary(model) for axis in job.requests]
    brief = Brief(model, rules, varying, near, (1, 2) if is_free else (model.degree,))
    brief = replace(brief, is_robust=bool(job.options.robust))
    return replace(brief, clustering=survey_clusters(rows)) if _surveys_clusters(rows) else brief


def _surveys_clusters(rows: Rows) -> bool:
    return bool(rows.job.options.cluster) and rows.job.searches_windows


def _boundaries(rows: Rows) -> list[Boundary]:
    return [
        natural_boundary(rows.job, k, *rows.summary.span(k)) or given
        for k, given in enumerate(rows.survey.boundaries)
    ]
