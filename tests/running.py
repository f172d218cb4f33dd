"""Processes that run on libmm, and the tools that look into them."""

import json
import re
import signal
import subprocess
import sys

from harness import LIBRARY, ROOT, environment, run, wait_until

sys.path.insert(0, str(ROOT / "scripts"))
from mmtools import remote  # noqa: E402

MM_STAT, MM_PROFILE = ROOT / "scripts/mm-stat", ROOT / "scripts/mm-profile"
MIB = 1 << 20


class Service:
    def __init__(self, *command, **settings):
        self.process = subprocess.Popen(
            [str(word) for word in command],
            env=environment(**{"LD_PRELOAD": LIBRARY, **settings}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.pid = self.process.pid

    def do(self, line):
        print(line, file=self.process.stdin, flush=True)
        return int(self.process.stdout.readline())

    def beacon_field(self, offset):
        with remote.Process(self.pid) as process:
            return process.field(offset)

    def is_sampling(self):
        self.do("buffer 1")
        return self.beacon_field(remote.RUN_SERVED) != 0


def figures(*target):
    return json.loads(run(MM_STAT, "--json", *target).stdout)


def start_tool(*command):
    words = [str(word) for word in command]
    streams = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    return subprocess.Popen(words, env=environment(), text=True, **streams)


def start_sampling(service, *options):
    tool = start_tool(MM_PROFILE, "--pid", service.pid, *options)
    assert "sampling" in tool.stdout.readline()
    wait_until(service.is_sampling)
    return tool


def finish(tool, number=signal.SIGINT):
    tool.send_signal(number)
    output = tool.communicate(timeout=120)[0]
    assert tool.returncode == 0, output
    return output


def top_site(output):
    size, name = re.search(r"^ +\+?([\d.]+) MiB ±\S+ \w+ +\d+% +(\S+)", output, re.M).groups()
    return name, float(size)
