"""mm-stat's account of the RSS, its families of processes, and its orders."""

import json
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest

from harness import LIBRARY, MM_RUN, ROOT, assert_one_line_error, run, wait_until
from running import MIB, MM_STAT, figures, finish, start_tool

PARTS = "resident_live_bytes hole_bytes trimmable_bytes lazy_bytes outside_bytes".split()


def near(megabytes):
    return pytest.approx(megabytes * MIB, abs=4 * MIB)


def children_of(service):
    pids = Path(f"/proc/{service.pid}/task/{service.pid}/children").read_text()
    return [int(pid) for pid in pids.split()]


@pytest.mark.parametrize("mode", ["fast", "core"])
def test_the_parts_add_up_and_untouched_blocks_hide_no_holes(start, mode):
    service = start(MM_MODE=mode, MM_HUGE_PAGES="off")
    for line in ["burst 90", "thin 0", "map 20", *["untouched 8"] * 20, "untouched 200"]:
        service.do(line)
    now = figures(service.pid)
    assert sum(now[part] for part in PARTS) == now["rss_bytes"]
    assert (now["resident_live_bytes"], now["hole_bytes"]) == (near(31), near(61))
    assert 20 * MIB < now["outside_bytes"] < 30 * MIB
    text = run(MM_STAT, service.pid).stdout
    assert "is free memory in holes" in text and f"MM_MODE={mode} " in text
    assert f"libmm {run(MM_RUN, '--version').stdout.split()[1]} " in text


def test_lazy_pages_are_shown_apart(start):
    service = start()
    for line in ["burst 60", "burst 0"] * 3:
        service.do(line)
    lazy = re.search(r"LazyFree: +(\d+)", Path(f"/proc/{service.pid}/smaps_rollup").read_text())
    assert 30 * MIB < figures(service.pid)["lazy_bytes"] == near(int(lazy[1]) / 1024)


def test_another_allocator_is_named_and_a_wrapper_is_not_refused(start, build):
    service = start(LD_PRELOAD=f"libjemalloc.so.2 {LIBRARY}")
    assert_one_line_error(run(MM_STAT, service.pid, status=1), "another allocator", "jemalloc")
    linked = start(build("service.c", "-Wl,-u,malloc", ROOT / "libmm.a"))
    linked.do("leak 20")
    assert figures(linked.pid)["resident_live_bytes"] == near(20)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can join groups")
def test_a_long_status_file(start, build):
    groups = ",".join(map(str, range(10**9, 10**9 + 900)))
    service = start("setpriv", f"--groups={groups}", build("service.c"))
    service.do("leak 1")
    assert figures(service.pid)["threads"] == 1


def test_a_kernel_with_fewer_files(start):
    service = start()
    service.do("leak 20")
    hide = f"cd /proc/{service.pid}/task/{service.pid}"
    hide += " && mount --bind /dev/null smaps_rollup && mount --bind /dev/null pagemap"
    if run("unshare", "-m", "sh", "-c", hide, status=None).returncode != 0:
        pytest.skip("mount namespaces are not allowed here")
    text = run("unshare", "-m", "sh", "-c", f"{hide} && {MM_STAT} --tree {service.pid}").stdout
    assert "no PSS" in text and "no /proc/PID/pagemap" in text and "is live data" in text


def test_two_process_ids_are_refused(start):
    first, second = start(), start()
    assert "--tree" in run(MM_STAT, first.pid, second.pid, status=2).stderr
    run(MM_STAT, first.pid, f"{second.pid}.0", 1)


def test_a_tree_counts_shared_pages_once(start):
    service = start()
    for line in ("leak 40", "idler 0", "idler 0", "idler 0"):
        service.do(line)
    tree = figures("--tree", service.pid)
    assert [each["pid"] for each in tree["processes"]] == [service.pid, *children_of(service)]
    assert [each["resident_live_bytes"] for each in tree["processes"]] == [near(41)] * 4
    total = tree["total"]
    assert total["resident_live_bytes"] == near(41)
    assert total["pss_bytes"] == sum(total[part] for part in PARTS)
    assert total["pss_bytes"] == sum(each["pss_bytes"] for each in tree["processes"])
    sample = json.loads((ROOT / "tests/formats/stat-tree-1.json").read_text())
    assert set(sample) == set(tree) and set(sample["processes"][0]) == set(tree["processes"][0])
    assert "3 descendants; `mm-stat --tree" in run(MM_STAT, service.pid).stdout


def test_a_tree_has_its_other_members_too(start, build):
    shell = start("sh", "-c", f"LD_PRELOAD={LIBRARY} {build('service.c')}; true", LD_PRELOAD="")
    shell.do("leak 20")
    text = run(MM_STAT, "--tree", shell.pid).stdout
    assert "sh (not on libmm)" in text and "is live data, most of all in service[" in text
    assert_one_line_error(run(MM_STAT, "--tree", start(LD_PRELOAD="").pid, status=1), "libmm")


def test_a_tree_names_the_worker_that_grows(start):
    service = start()
    service.do("worker 0")
    service.do("worker 100")
    wait_until(lambda: figures("--tree", service.pid)["total"]["resident_live_bytes"] > 62 * MIB)
    text = run(MM_STAT, "--tree", service.pid, 1.5, 2).stdout
    assert f"is live data, most of all in service[{children_of(service)[1]}]" in text


def exported():
    return Path("out.prom").read_text() if Path("out.prom").exists() else ""


def test_prometheus_follows_workers_and_keeps_nothing_stale(start):
    service = start()
    tool = start_tool(MM_STAT, "--prometheus", "-o", "out.prom", "--tree", service.pid, 0.05)
    wait_until(lambda: re.search(r"^libmm_up\{.*\} 1$", exported(), re.M))
    service.do("idler 0")
    (worker,) = children_of(service)
    wait_until(lambda: f'libmm_live_bytes{{pid="{worker}"' in exported())
    service.process.kill()
    wait_until(lambda: f'pid="{service.pid}"' not in exported())
    assert f'pid="{worker}"' in exported() and "libmm_tree_pss_bytes" in exported()
    os.kill(worker, signal.SIGKILL)
    tool.communicate(timeout=60)
    assert re.sub(r"#.*\n", "", exported()) == f'libmm_up{{target="tree {service.pid}"}} 0\n'


def test_prometheus_is_down_once_nothing_reads(start):
    service = start()
    tool = start_tool(MM_STAT, "--prometheus", "-o", "out.prom", service.pid, 0.05)
    wait_until(lambda: "libmm_rss_bytes" in exported())
    finish(tool, signal.SIGTERM)
    assert exported().endswith("} 0\n") and "libmm_rss_bytes" not in exported()
    run(MM_STAT, "--prometheus", "-o", "out.prom", service.pid)
    service.process.kill()
    service.process.wait()
    run(MM_STAT, "--prometheus", "-o", "out.prom", service.pid, status=1)
    assert exported().endswith("} 0\n") and "libmm_rss_bytes" not in exported()


def test_a_cgroup_and_a_unit(start):
    services = [start(), start()]
    for folder, service in zip(("group", "group/below"), services):
        Path(folder).mkdir()
        Path(folder, "cgroup.procs").write_text(f"{service.pid}\n")
    script = f'case "$*" in *" shop") echo {Path.cwd()}/group ;; *) echo ;; esac'
    Path("systemctl").write_text(f"#!/bin/sh\n{script}\n")
    Path("systemctl").chmod(0o755)
    path = f"{Path.cwd()}:{os.environ['PATH']}"
    for target in (["--cgroup", "group"], ["--unit", "shop"]):
        tree = json.loads(run(MM_STAT, "--json", *target, PATH=path).stdout)
        assert {each["pid"] for each in tree["processes"]} == {each.pid for each in services}
    assert_one_line_error(run(MM_STAT, "--unit", "other", status=1, PATH=path), "not running")
    assert_one_line_error(run(MM_STAT, "--cgroup", "no/such", status=1), "no cgroup")


@pytest.fixture
def hoarding(start):
    def start_hoarding(**settings):
        service = start(MM_RETAIN="1G", **settings)
        for line in ("burst 80", "burst 0", "poll 100000"):
            service.do(line)
        return service

    return start_hoarding


def test_a_sleeper_trims_within_a_few_calls_what_was_foretold(hoarding):
    service = hoarding()
    before = figures(service.pid)
    assert before["trimmable_bytes"] > 75 * MIB
    assert f"mm-stat --trim {service.pid}" in run(MM_STAT, service.pid).stdout
    assert "is asleep" in run(MM_STAT, "--trim", "--wait=0.1", service.pid).stdout
    service.do("poll 24")
    fall = before["rss_bytes"] - figures(service.pid)["rss_bytes"]
    assert fall == near(before["trimmable_bytes"] / MIB)


def test_a_process_with_little_to_lose_heeds_an_order_as_soon(start):
    service = start()
    service.do("poll 100000")
    run(MM_STAT, "--retain=8M", "--wait=0", service.pid)
    service.do("poll 24")
    assert figures(service.pid)["settings"]["MM_RETAIN"] == str(8 * MIB)


def test_the_background_thread_trims_at_once(hoarding):
    service = hoarding(MM_BACKGROUND="on", MM_MEMBARRIER="on")
    text = run(MM_STAT, "--trim", service.pid).stdout
    assert float(re.search(r"gave back ([\d.]+) MiB", text)[1]) > 70
    assert service.do("leak 1") > MIB


@pytest.mark.parametrize("order", ["--trim", "--retain=4M"])
def test_an_order_makes_no_call_that_a_sandbox_may_kill_for(start, order):
    service = start(MM_MEMBARRIER="on")
    for line in ("sandbox 0", "threads 2", "burst 20"):
        service.do(line)
    assert "gave back" in run(MM_STAT, order, service.pid).stdout
    assert service.do("burst 0") > 0


def test_waking_the_background_thread_loses_no_signal(start):
    service = start(MM_BACKGROUND="on")
    for line in ("burst 20", "burst 0"):
        service.do(line)
    with ThreadPoolExecutor() as pool:
        switching = pool.submit(service.do, "switch 5")
        for _ in range(25):
            run(MM_STAT, "--trim", "--wait=0", service.pid)
        has_ended = wait([switching], timeout=30).done
        service.process.kill()
    assert has_ended


def test_an_order_that_an_exec_has_dropped_is_not_called_done(start):
    service = start()
    service.do("leak 1")
    print("exec 1500", file=service.process.stdin, flush=True)
    text = run(MM_STAT, "--retain=64M", "--wait=10", service.pid, status=None).stdout
    assert "has become another program" in text


def test_the_bound_of_a_running_process_changes(hoarding):
    service = hoarding()
    for bound, least, most in (("16M", 0, 16), ("1 GiB", 50, 90), ("auto", 0, 16)):
        run(MM_STAT, "--retain", bound, "--trim", "--wait=0", service.pid)
        for line in ("poll 24", "burst 60", "burst 0"):
            service.do(line)
        assert least * MIB <= figures(service.pid)["trimmable_bytes"] <= most * MIB
    for bad in ("1M", "much"):
        assert "--retain" in run(MM_STAT, "--retain", bad, service.pid, status=2).stderr


def test_orders_do_no_harm_to_a_busy_tree_and_never_wait_for_a_stopped_one(start):
    service = start()
    for line in ("worker 10", "idler 0", "threads 3"):
        service.do(line)
    os.kill(children_of(service)[1], signal.SIGSTOP)
    for bound in ("4M", "auto", "64M"):
        text = run(MM_STAT, "--trim", "--retain", bound, "--wait=1", "--tree", service.pid).stdout
        assert "came back from 2 processes; 1 asleep" in text
    assert service.do("fork 0") > 0 and len(children_of(service)) == 2


def test_a_set_gid_program_takes_no_order(set_gid_service):
    service = set_gid_service
    service.do("leak 1")
    assert_one_line_error(run(MM_STAT, "--trim", service.pid, status=1), "set-uid or set-gid")
