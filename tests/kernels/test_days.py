import numpy as np

from netmotif_spark.kernels.days import count_where, places_among


def test_times_fall_in_the_days_that_a_search_finds():
    random = np.random.default_rng(0)
    hour = 3_600_000_000
    for days in (1, 2, 40):
        midnights = 490_000 * hour + np.cumsum(random.choice([23, 24, 25, 168], days)) * hour
        around = random.integers(midnights[0] - 99 * hour, midnights[-1] + 99 * hour, 500)
        extremes = [np.iinfo(np.int64).min, 0, np.iinfo(np.int64).max]
        times = np.concatenate([around, midnights - 1, midnights, extremes])
        expected = np.searchsorted(midnights, times, side="right") - 1
        np.testing.assert_array_equal(places_among(midnights, times), expected)


def test_counts_among_some_rows_are_those_of_numpy():
    labels, flags = np.random.default_rng(0).integers([[7], [2]], size=(2, 200))
    np.testing.assert_array_equal(count_where(labels, flags > 0, 9), np.bincount(labels[flags > 0], None, 9))
