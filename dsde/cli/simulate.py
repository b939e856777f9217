"""The `simulate` command."""

from typing import Annotated, Any

import typer

from dsde.cli.options import AsJson, Scheduler, Workers, print_json, print_table, say, with_settings
from dsde.settings.simulate import DEFAULT_OUTPUT, SimulationSettings

Output = Annotated[
    str, typer.Option("--output", "-o", metavar="FOLDER", help="For the tables, the plots and finished work.")
]


@with_settings(SimulationSettings)
def simulate(
    output: Output = DEFAULT_OUTPUT,
    as_json: AsJson = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **settings: Any,
) -> None:
    """Run the paper's simulation study of the estimators. It resumes where it stopped."""
    from dsde.stages.simulate.simulate import simulate as run_study

    medians = run_study(output, workers=workers, scheduler=scheduler, **settings)
    if as_json:
        print_json(medians)
        return
    print_table(
        f"Medians of {SimulationSettings.parse(settings).replications} replications",
        ["N", "Estimator", "MSE", "Seconds per frame"],
        [
            (row["n"], row["estimator"], f"{row['mse']:.4g}", f"{row['seconds_per_frame']:.3g}")
            for row in medians
        ],
    )
    say(f"Tables and box plots: {output}")
