"""Ways into a reconstruction that the public calls do not offer."""

from volrecon._api.reconstruction import run_request
from volrecon._api.request import check_request, plan_unseen
from volrecon._execution.setup import RunSetup


def planned(scan, method=None, **options):
    return plan_unseen(check_request(scan, {"method": method, **options}))


def run_with(setup, scan, output=None, **options):
    return run_request(check_request(scan, options), output, setup)


def run_in_tiles(tiles, scan, output=None, **options):
    return run_with(RunSetup(tiles=tiles), scan, output, **options)
