"""postgresql_load.py PSQL ARGUMENT...: connections that work, and then stay open as a pool's do."""

import subprocess
import sys

CONNECTIONS = 50
# With the default of 4 MB, these would work in files.
STEPS = [
    "SET work_mem = '64MB'",
    "SELECT id, length(body) FROM (SELECT * FROM events ORDER BY account OFFSET 29999) e",
    "SELECT count(*) FROM events a JOIN events b ON a.id = b.account WHERE a.body <> b.body",
    "SELECT id, length(body) FROM (SELECT * FROM events ORDER BY id % 977, id OFFSET 29999) e",
    r"\echo done",
    r"\! sleep 1d",
]

command = [*sys.argv[1:], "-XAtq", "-vON_ERROR_STOP=1", *(f"-c{step}" for step in STEPS)]
clients = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(CONNECTIONS)]
for client in clients:
    assert client.stdout
    while (line := client.stdout.readline()) != "done\n":
        if not line:
            sys.exit("a connection has failed")
        print(line, end="")
