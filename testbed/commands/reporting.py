"""What a run leaves for people to read."""

from ..results.summary import RunResult


def reported(result: RunResult) -> RunResult:
    """The same result, once its report is written."""
    # Matplotlib takes a while to load, and a refused run needs none of it.
    from ..pages.report import write_run_page

    write_run_page(result)
    return result
