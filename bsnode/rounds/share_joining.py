"""Joins the `Share`s of a group's cohorts into one, and cuts its sums apart again.

A cohort is the stations that one instance of the algorithm serves. Its arrays [B, U, M, ...] run
over its own U links, and are as wide as its own largest user. The router wants arrays
[B, E, M, ...] over all links of the group, padded with zeros to the group's largest user.

Covariances that have not changed are recognised by being the very same array, both by the router
and by the algorithm. So the joined array and the parts of the sums are kept, and handed out again
for as long as their sources stay the same.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Share, Sums
from bsnode.exchange.roster import Roster
from bsnode.rounds.sites import Cohort

Map = Callable[..., Iterable[Any]]  # the built-in `map`, or one that uses several cores


class ShareJoiner:
    """Stands between a group's cohorts and its router."""

    def __init__(self, roster: Roster, cohorts: list[Cohort], codec: str) -> None:
        self._cohorts = cohorts
        self._link_count = len(roster.link_station)
        self._user_antennas = int(roster.max_user_antennas.max())
        self._codec_rounds = codec != "complex128"
        # The covariances that the cohorts last gave, and the array that was made of them.
        self._cohort_covariances: list[Array] = []
        self._joined_covariances: Array | None = None
        # The last sums of covariances, and the cohorts' parts of them.
        self._covariance_sums: Array | None = None
        self._cohort_covariance_sums: list[Array] = []

    def join(self, shares: list[Share], map_: Map) -> Share:
        """Return one share for the group, from one for each cohort. They differ only in arrays."""
        first = shares[0]
        settle = first.coding.settle

        covariances = [share.covariances for share in shares if share.covariances is not None]
        joined_covariances = None
        if covariances:
            if not (settle and _same_arrays(covariances, self._cohort_covariances)):
                self._cohort_covariances = covariances
                self._joined_covariances = self.pad(covariances, map_, self._user_antennas)
            joined_covariances = self._joined_covariances

        g = None
        negligible = None
        if settle or self._codec_rounds:  # only rounding and holding back have a use for these
            g = self.pad([share.coding.g for share in shares], map_)
            negligible = self._join_negligible(shares)
        coding = first.coding._replace(g=g, negligible=negligible)

        values = self.pad([share.values for share in shares], map_)
        return Share(values, joined_covariances, first.others, first.traffic, coding=coding)

    def split(self, sums: Sums, has_values: bool) -> list[Sums]:
        """Return each cohort's part of the group's sums, as views."""
        if sums.covariances is not self._covariance_sums:
            self._covariance_sums = sums.covariances
            if sums.covariances.ndim == 1:  # the empty array of a router that has seen none
                self._cohort_covariance_sums = [sums.covariances] * len(self._cohorts)
            else:
                self._cohort_covariance_sums = [
                    sums.covariances[:, cohort.links, : cohort.m, : cohort.m]
                    for cohort in self._cohorts
                ]

        answers = []
        for cohort, covariances in zip(self._cohorts, self._cohort_covariance_sums, strict=True):
            values = sums.values
            if has_values:
                values = values[:, cohort.links, : cohort.m]
            answers.append(Sums(values, covariances))
        return answers

    def pad(self, arrays: Sequence[Array | None], map_: Map, width: int = 0) -> Array | None:
        """Return the cohorts' arrays [B, U, M, ...] as one [B, E, M, width], padded with zeros.

        Without a `width`, the last axis stays as it is. If all arrays are None, so is the result.
        """
        present = [array for array in arrays if array is not None]
        if not present:
            return None
        batch = max(map(len, present))
        if not width:
            width = present[0].shape[3]
        # Link by link in memory, as the router's rows are, so that making rows copies nothing.
        by_link = np.zeros((self._link_count, self._user_antennas, batch, width), complex)
        joined = by_link.transpose(2, 0, 1, 3)

        def put(cohort: Cohort, array: Array | None) -> None:
            if array is not None:
                joined[:, cohort.links, : array.shape[2], : array.shape[3]] = array

        list(map_(put, self._cohorts, arrays))
        return joined

    def _join_negligible(self, shares: list[Share]) -> Array | None:
        """Return the cohorts' `Coding.negligible` as [B or 1, E], with 1 where one gives none."""
        sizes = [share.coding.negligible for share in shares]
        batch = max((len(size) for size in sizes if size is not None), default=0)
        if not batch:
            return None
        joined = np.ones((batch, self._link_count))
        for cohort, size in zip(self._cohorts, sizes, strict=True):
            if size is not None:
                joined[:, cohort.links] = size
        return joined


def _same_arrays(arrays: list[Array], others: list[Array]) -> bool:
    """Return whether two lists hold the very same objects."""
    return len(arrays) == len(others) and all(map(operator.is_, arrays, others))
