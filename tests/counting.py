"""Counting work in a way that doesn't depend on the machine's speed."""

import cProfile


def python_calls(function, *arguments, **keywords):
    """Count the calls that a second run makes on this thread. The first one may compile."""
    function(*arguments, **keywords)
    with cProfile.Profile() as profile:
        function(*arguments, **keywords)
    return sum(entry.callcount for entry in profile.getstats())
