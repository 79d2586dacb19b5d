"""The dashboard in headless Chromium, on a lab of 200 switches with 1,000 flows. Needs root.

python -m benchmarks.dashboard [--network NAME] [--flows N] [--screenshot FILE]
"""

import argparse
import os
import random
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from playwright.sync_api import Page

from mininet_scripts.lab import Lab
from mininet_scripts.streams import FRAME_BITS, Stream
from tests.e2e.browser import VIEWPORT, chromium

BATCH = 100
WATCH_S = 8.0
# Runs an action in the page, and gives the milliseconds until the frame after it is on screen.
UNTIL_PAINTED = """async () => {{
    const started = performance.now();
    {action};
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return performance.now() - started;
}}"""
ACTIONS = {
    "select a flow": "document.querySelector('#flows tbody').rows[{n}].click()",
    "turn a page": "document.querySelector('#next').click()",
    "sort by name": "document.querySelectorAll('#flows th button')[1].click()",
}


def admit(lab: Lab, count: int) -> None:
    pick, names = random.Random(1), [host.name for host in lab.hosts]
    requests = [
        {
            "match": lab.match(Stream(*pick.sample(names, 2), 5000 + n, rate_bps=5e4)),
            "rate_bps": pick.choice([5e4, 1e5, 2e5]),
            "burst_bits": FRAME_BITS,
            "deadline_s": 2.0,
            "name": f"sensor-{n}",
        }
        for n in range(count)
    ]
    for first in range(0, count, BATCH):
        lab.client.add_flows(requests[first : first + BATCH])


def cpu_share(pid: int, wait: Callable[[float], None]) -> float:
    def used_s() -> float:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    before = used_s()
    wait(WATCH_S)
    return (used_s() - before) / WATCH_S


def load(page: Page, url: str) -> None:
    started = time.perf_counter()
    page.goto(url)
    page.locator("#flows tbody tr").first.wait_for()
    print(f"table shown after {time.perf_counter() - started:.1f} s")
    page.locator("#map-note").wait_for(state="hidden")
    print(f"map laid out after {time.perf_counter() - started:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--network", default="waxman:200,speed=20Mbit,delay=0")
    parser.add_argument("--flows", type=int, default=1000)
    parser.add_argument("--screenshot", type=Path)
    args = parser.parse_args()
    with Lab(args.network) as lab, chromium() as browser:
        admit(lab, args.flows)
        alone = cpu_share(lab.controller.pid, time.sleep)
        page = browser.new_page(viewport=VIEWPORT)
        load(page, lab.client.url)
        print(page.inner_text("#summary"))
        watched = cpu_share(lab.controller.pid, lambda s: page.wait_for_timeout(1000 * s))
        print(f"controller: {alone:.0%} of a core alone, {watched:.0%} with the page open")
        for name, action in ACTIONS.items():
            times = [
                page.evaluate(UNTIL_PAINTED.format(action=action.format(n=n))) for n in range(9)
            ]
            print(f"{name}: median {median(times):.0f} ms, worst {max(times):.0f} ms")
        if args.screenshot:
            page.locator("#flows tbody tr").first.click()
            page.wait_for_timeout(2500)
            page.screenshot(path=args.screenshot)


if __name__ == "__main__":
    main()
