"""`traffic.fit_demand`: find the traffic that gives what was counted."""

import os
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from simgrad._base.errors import check_whole
from simgrad._base.progress import Progress, reporting
from simgrad._base.threads import thread_count
from simgrad._optim.budget import Budget
from simgrad._optim.loop import Loop
from simgrad._protocol.simulation import as_seeds
from simgrad.traffic._city.scenario import ScenarioLike
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._counts.reading import read_observations
from simgrad.traffic._demand.loading import open_scenario
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._demand_fit import DemandFit
from simgrad.traffic._fit.fitting import fit
from simgrad.traffic._sumo.installation import Sumo

_SECONDS, _MAX_DEMANDS = 100.0, 50

_File = str | os.PathLike[str]
_Files = _File | Sequence[_File]


def fit_demand(
    scenario: ScenarioLike,
    counts: _Files,
    *,
    speeds: _Files | None = None,
    od: _File | None = None,
    zones: _File | None = None,
    begin: float | None = None,
    end: float | None = None,
    seconds: float | None = None,
    iterations: int | None = None,
    demands: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    verify: bool | None = None,
    progress: Progress | bool = True,
) -> DemandFit:
    """Fit vehicles, with their routes and times, to counts and speeds, through the simulator.

    Ctrl-C ends the fit early, with the best demand so far.

    Args:
        scenario: A `Scenario`, or the path of a .sumocfg, a network or a UTDF file. If it has cars,
            they are the prior.
        counts: One or more files of counts, by turn or by road.
        speeds: One or more files of speeds or travel times. Without them, queues are poorly known.
        od: A matrix of trips between zones, which is the prior. All zeros only list the pairs.
        zones: A file of zones, if the scenario has none. Trips then start and end in zones.
        begin: The time in seconds at which the scenario begins, instead of its own.
        end: The time at which it ends.
        seconds: The most time for the fit and its check. The default is 100.
        iterations: A budget in Gauss-Newton steps instead, with which a seed gives the same
            demands at any number of threads.
        demands: How many demands to give. They fit about equally, and the first is the best guess.
            The default is 5, or down to 2 where SUMO is too slow to check them all in time.
        seed: Decides all random numbers.
        threads: The most threads to use. The default is all cores.
        verify: Whether SUMO corrects and checks the fit. By default it does if installed.
        progress: True draws a bar in a terminal. A function is called with a stage and a share.
    """
    inputs = read_inputs(scenario, counts, speeds=speeds, od=od, zones=zones, begin=begin, end=end)
    return fit_inputs(
        *inputs,
        seconds=seconds,
        iterations=iterations,
        demands=demands,
        seed=seed,
        threads=threads,
        verify=verify,
        progress=progress,
    )


def read_inputs(
    scenario: ScenarioLike,
    counts: _Files,
    *,
    speeds: _Files | None = None,
    od: _File | None = None,
    zones: _File | None = None,
    begin: float | None = None,
    end: float | None = None,
) -> tuple[Setting, Observations]:
    opened = open_scenario(scenario, begin=begin, end=end)
    found = read_observations(
        opened.network,
        counts=_paths(counts),
        speeds=_paths(speeds),
        od=None if od is None else Path(od),
        zones=None if zones is None else Path(zones),
        scenario_files=opened.zone_files,
        begin=opened.begin,
        end=opened.end,
    )
    times = [time for own in found.counts for time in (own.begin, own.end)]
    times += [time for own in found.speeds for time in (own.begin, own.end)]
    return opened.setting(min(times), max(times)), found


def fit_inputs(
    setting: Setting,
    observations: Observations,
    *,
    seconds: float | None = None,
    iterations: int | None = None,
    demands: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    verify: bool | None = None,
    progress: Progress | bool = True,
) -> DemandFit:
    as_seeds([seed])
    if demands is not None:
        check_whole("demands", demands, 1, _MAX_DEMANDS)
    budget, threads = Budget(seconds, iterations, usual=_SECONDS), thread_count(threads)
    with_sumo = Sumo.is_installed() if verify is None else verify
    # The products are small, so threads in BLAS would only wait for each other, and change bits.
    with reporting(progress) as tell, threadpool_limits(1):
        outcome = fit(
            setting,
            observations,
            Loop(budget, tell),
            demands=demands,
            seed=seed,
            threads=threads,
            with_sumo=with_sumo,
        )
    return DemandFit.of(outcome)


def _paths(files: _Files | None) -> list[Path]:
    return [Path(own) for own in ([files] if isinstance(files, str | os.PathLike) else files or ())]
